//! The one page for an error, in the console and in place of an app's page: what happened, and
//! where to go.

use askama::Template;
use axum::extract::Request;
use axum::middleware::Next;
use axum::response::Response;
use bytes::Bytes;
use http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Method, StatusCode, Uri};

use super::detour::{self, START_PATH};
use super::page::{Frame, HOME};
use super::person::frame_for;
use super::refusal::ErrorPage;
use super::{POLICY, wording};
use crate::config::Config;
use crate::endpoints::{ApiContext, Problem};
use crate::policy::{Denial, Principal};

/// An app's page may be in a frame, so its error may be too. It has no form to be tricked into.
const FRAMED_POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; \
    img-src data:; form-action 'none'; base-uri 'none'";

/// The request that was refused.
pub struct Visit<'a> {
    pub config: &'a Config,
    pub principal: Option<&'a Principal>,
    pub method: &'a Method,
    pub uri: &'a Uri,
    pub request_id: Option<&'a str>,
}

#[derive(Template)]
#[template(path = "refusal.html")]
struct RefusalPage<'a> {
    frame: Frame,
    title: &'static str,
    message: Option<String>,
    /// Whether a link from the operator is a way in.
    needs_link: bool,
    ways: Vec<(&'static str, String)>,
    /// Who is signed in, if that may be the trouble.
    account: Option<&'a str>,
    request_id: Option<&'a str>,
}

/// Draws the error pages of the console's handlers.
pub async fn draw(context: ApiContext, request: Request, next: Next) -> Response {
    let (method, uri) = (request.method().clone(), request.uri().clone());
    let mut response = next.run(request).await;
    let Some(error) = response.extensions_mut().remove::<ErrorPage>() else { return response };
    let principal = context.actor.as_ref().ok().and_then(|actor| actor.principal());
    let config = &context.manager.config;
    let visit = Visit { config, principal, method: &method, uri: &uri, request_id: None };
    response.extensions_mut().insert(error.problem.clone());
    // Without a page, the proxy writes the problem as it writes any other.
    let Some(page) = visit.respond(error, true) else { return response };
    let (head, body) = page.into_parts();
    response.headers_mut().extend(head.headers);
    response.map(|_| body.into())
}

impl Visit<'_> {
    /// For a refusal that no handler of the console has drawn.
    pub fn error_page(&self, problem: &Problem) -> Option<http::Response<Bytes>> {
        let in_console = self.uri.path().starts_with(HOME);
        let mut response = self.respond(problem.clone().into(), in_console)?;
        let policy = if in_console { POLICY } else { FRAMED_POLICY };
        let headers = response.headers_mut();
        headers.insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static(policy));
        headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        Some(response)
    }

    fn respond(&self, error: ErrorPage, in_console: bool) -> Option<http::Response<Bytes>> {
        let problem = error.problem.clone();
        let html = wording::with(self.config, || self.page(error, in_console).render()).ok()?;
        let mut response = http::Response::new(html.into());
        *response.status_mut() = problem.status;
        let headers = response.headers_mut();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("text/html; charset=utf-8"));
        headers.extend(problem.headers());
        Some(response)
    }

    fn page(&self, error: ErrorPage, in_console: bool) -> RefusalPage<'_> {
        let ErrorPage { problem, title, mut ways } = error;
        let (status, sign_in) = (problem.status, &self.config.sign_in);
        let is_get = self.method == Method::GET;
        // An app's URL may hold a secret, so only ours are repeated.
        let here = self.uri.path_and_query().filter(|_| is_get && in_console);
        let here = here.map_or(HOME, |target| target.as_str().trim_end_matches('?'));
        let may_be_account = matches!(status, StatusCode::FORBIDDEN | StatusCode::NOT_FOUND);
        let account = self.principal.and_then(Principal::person).filter(|_| may_be_account);
        let is_signed_out = in_console && status == StatusCode::UNAUTHORIZED;

        if ways.is_empty() {
            if is_get && (status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS) {
                ways.push(("Try again", String::new()));
            }
            match (in_console, is_signed_out) {
                (false, _) => ways.push(("Go to the home page", "/".into())),
                (true, false) => ways.push((ErrorPage::BACK, HOME.into())),
                (true, true) => {
                    ways.extend(sign_in.is_on().then(|| ("Sign in", START_PATH.into())))
                }
            }
        }
        match problem.denial() {
            Some(Denial::SignInUnavailable) if sign_in.oidc.is_some() => {
                ways.insert(0, ("Use single sign-on", detour::by_provider(here)));
            }
            Some(Denial::NoCredential) if !in_console => ways.push(("Get a token", HOME.into())),
            denial
                if account.is_some()
                    || matches!(denial, Some(Denial::Suspended | Denial::Inactive)) =>
            {
                ways.push(("Use another account", detour::sign_out(here)));
            }
            _ => {}
        }
        let principal = self.principal.filter(|_| in_console);
        RefusalPage {
            frame: principal.map(|it| frame_for(self.config, it, None)).unwrap_or_default(),
            title: title.unwrap_or(title_of(status, in_console)),
            message: message_of(&problem, in_console),
            needs_link: is_signed_out && !sign_in.is_on(),
            ways,
            account: account.map(|account| account.user.display_name()),
            request_id: self.request_id,
        }
    }
}

/// None of these says whether anything was changed: a failure can come after the change.
fn title_of(status: StatusCode, in_console: bool) -> &'static str {
    match status.as_u16() {
        401 if in_console => "You are signed out",
        401 => "This page needs a sign-in or a token",
        403 => "You cannot do this",
        404 => "Nothing is here",
        409 => "This cannot be done now",
        429 => "Too many requests",
        502 | 504 => "The app is not answering",
        _ => "Something went wrong",
    }
}

/// What a program is told of headers and scopes means nothing to someone in a browser.
fn message_of(problem: &Problem, in_console: bool) -> Option<String> {
    match problem.denial() {
        Some(Denial::BadCredential(_)) if !in_console => {
            Some("Your sign-in or your link has expired, or is not valid.".into())
        }
        Some(_) if problem.status == StatusCode::UNAUTHORIZED => None,
        Some(Denial::RoleLacks(scope)) => {
            Some(format!("Your role here lacks the permission {scope}. Ask an owner or an admin."))
        }
        Some(Denial::RateLimited(_)) => Some("Wait a little, and then try again.".into()),
        _ if problem.status == StatusCode::NOT_FOUND => {
            Some("It does not exist, or you are not allowed to see it.".into())
        }
        _ => Some(problem.public_message().into()),
    }
}
