//! Sending a person to sign in, at the app or at the provider, and taking them back.

use askama::Template;
use axum::extract::RawQuery;
use axum::response::{AppendHeaders, IntoResponse, Redirect, Response};
use http::header::SET_COOKIE;
use http::{HeaderMap, StatusCode};
use percent_encoding::utf8_percent_encode;

use super::attempt::{self, Attempts};
use super::deep_link;
use super::detour::{as_someone_else, by_provider, local_path};
use super::page::{Frame, cookie, render};
use super::refusal::{ErrorPage, Result};
use super::sign_out::hint_cookie;
use crate::authn::oidc::{OidcError, error_code, vouched_by};
use crate::authn::{Carrier, Credential, CredentialKind, SESSION_COOKIE, cookies};
use crate::config::{Config, Oidc};
use crate::endpoints::fields::Fields;
use crate::endpoints::{ApiContext, Problem};
use crate::fetch::FetchError;
use crate::gate::opens_page;
use crate::policy::{Denial, Trail, verify};
use crate::string_types::URL_RESERVED;
use crate::time::Timestamp;

pub const CALLBACK_PATH: &str = "/_tollgate/oidc/callback";
/// Counts the visits to the app's login page that have not ended in a sign-in.
const TRIES_COOKIE: &str = "tollgate_tries";
const MAX_TRIES: u8 = 3;

#[derive(Template)]
#[template(path = "sign_in.html")]
struct ChoicePage {
    frame: Frame,
    /// Each with its label.
    ways: Vec<(String, &'static str)>,
    is_stuck: bool,
}

pub async fn start(context: ApiContext, headers: HeaderMap, RawQuery(query): RawQuery) -> Result {
    let (config, query) =
        (&context.manager.config, Fields::of(query.unwrap_or_default().as_bytes()));
    if config.sign_in.is_on() && opens_page(&headers) && !query.has("ready", "1") {
        return Ok(deep_link::leave(&query));
    }
    let return_to = local_path(query.get("return"));
    let app_login = app_login_link(config, &return_to).filter(|_| !query.has("by", "oidc"));
    let choice = |ways, is_stuck| {
        render(StatusCode::UNAUTHORIZED, &ChoicePage { frame: Frame::default(), ways, is_stuck })
    };
    let to_app = |link| (link, "Sign in to the app");
    match (app_login, &config.sign_in.oidc) {
        (None, None) => Err(Denial::NoCredential.into()),
        (None, Some(oidc)) => {
            let asks_again = query.has("account", "other");
            to_provider(&context, oidc, &headers, &return_to, asks_again).await
        }
        (Some(app), Some(_)) => {
            Ok(choice(vec![to_app(app), (by_provider(&return_to), "Use single sign-on")], false))
        }
        (Some(app), None) => {
            let tries = cookies(&headers)
                .find(|(name, _)| *name == TRIES_COOKIE)
                .and_then(|(_, count)| count.parse().ok());
            // An app that sends a signed-in person straight back would otherwise make a loop.
            match tries.unwrap_or(0_u8) {
                MAX_TRIES.. => Ok(choice(vec![to_app(app)], true)),
                tries => {
                    let counted =
                        cookie(config, TRIES_COOKIE, &(tries + 1).to_string(), "/_tollgate/", 10);
                    Ok(([(SET_COOKIE, counted)], Redirect::to(&app)).into_response())
                }
            }
        }
    }
}

async fn to_provider(
    context: &ApiContext,
    oidc: &Oidc,
    headers: &HeaderMap,
    return_to: &str,
    asks_again: bool,
) -> Result {
    // Better now than after the person has been to the provider.
    context.manager.store.check_writable()?;
    let (attempt, name, value) =
        attempts(context, headers)?.begin(return_to).ok_or(Denial::NoRoute)?;
    let url = context.authenticator.oidc.authorization_url(oidc, &attempt).await;
    let mut url = url.map_err(|error| failure(error, return_to))?;
    if asks_again {
        url.query_pairs_mut().append_pair("prompt", "login");
    }
    let browser = cookie(&context.manager.config, &name, &value, "/", attempt::LIFETIME.as_secs());
    Ok(([(SET_COOKIE, browser)], Redirect::to(url.as_str())).into_response())
}

/// A failure ends in a page, unless the person is signed in already or began on another host. Neither
/// of those can make a loop.
pub async fn callback(
    context: ApiContext,
    headers: HeaderMap,
    RawQuery(query): RawQuery,
) -> Result<Response> {
    let (config, query) =
        (&context.manager.config, Fields::of(query.unwrap_or_default().as_bytes()));
    let oidc = config.sign_in.oidc.as_ref().ok_or(Denial::NoRoute)?;
    let attempts = attempts(&context, &headers)?;
    let Some((attempt, return_to)) = attempts.resume(query.get("state")) else {
        let (return_to, began_elsewhere) =
            attempts.unverified(query.get("state")).unwrap_or_default();
        let return_to = local_path(&return_to);
        if has_session(&context, &headers).await {
            return Ok(Redirect::to(&return_to).into_response());
        }
        if began_elsewhere {
            return to_provider(&context, oidc, &headers, &return_to, false).await;
        }
        let stale = Problem::bad_request(
            "This sign-in did not begin in this browser, or took more than 15 minutes. It needs cookies.",
        );
        return Err(ErrorPage::from(stale).try_again(by_provider(&return_to)));
    };
    let issuers = context.authenticator.issuers();
    let vouched = async {
        if let Some(error) = query.all("error").next() {
            return Err(OidcError::Failed(format!("the provider answered {}", error_code(error))));
        }
        let (claims, id_token) = context
            .authenticator
            .oidc
            .redeem(oidc, &issuers, &attempt, query.get("code"), query.all("iss").next())
            .await?;
        Ok((vouched_by(oidc, &config.rules, &issuers, &claims)?, id_token))
    };
    let (vouched, id_token) = match vouched.await {
        Err(OidcError::CodeRefused(_)) if has_session(&context, &headers).await => {
            return Ok(Redirect::to(&return_to).into_response());
        }
        other => other.map_err(|error| failure(error, &return_to))?,
    };
    let secret = context.manager.start_session(oidc, &vouched).await;
    let secret = secret.map_err(|error| with_ways_on(error.into(), &return_to))?;
    let session = cookie(config, SESSION_COOKIE, secret.expose(), "/", oidc.life.as_secs());
    let hint = hint_cookie(config, &id_token);
    Ok((AppendHeaders([(SET_COOKIE, hint), (SET_COOKIE, session)]), Redirect::to(&return_to))
        .into_response())
}

async fn has_session(context: &ApiContext, headers: &HeaderMap) -> bool {
    let Some((_, secret)) = cookies(headers).find(|(name, _)| *name == SESSION_COOKIE) else {
        return false;
    };
    let (config, trail) = (&context.manager.config, &mut Trail::default());
    let session = Credential::new(CredentialKind::OidcSignIn, secret, Carrier::Cookie);
    let caller = context.authenticator.caller(config, &session).await;
    caller
        .is_ok_and(|it| verify(&config.rules, &it.principal, None, Timestamp::now(), trail).is_ok())
}

fn attempts<'a>(context: &'a ApiContext, headers: &'a HeaderMap) -> Result<Attempts<'a>> {
    let redirect_uri =
        context.manager.config.link(CALLBACK_PATH).map_err(|error| Problem::internal(&error.0))?;
    Ok(Attempts { keyring: &context.manager.keyring, headers, redirect_uri })
}

fn failure(error: OidcError, return_to: &str) -> ErrorPage {
    let problem = match &error {
        OidcError::Unavailable(cause) => {
            let message = match cause {
                FetchError::Unreachable(cause) => {
                    format!("The sign-in provider cannot be reached: {cause}.")
                }
                FetchError::Unusable(cause) => {
                    format!("The sign-in provider's answer cannot be used: {cause}.")
                }
            };
            Problem::new(StatusCode::SERVICE_UNAVAILABLE, message).coded("SIGN_IN_UNAVAILABLE")
        }
        OidcError::Failed(_) | OidcError::CodeRefused(_) => {
            Problem::bad_request(format!("The sign-in failed: {error}."))
        }
        OidcError::NotAllowed(why) => Problem::new(
            StatusCode::FORBIDDEN,
            format!("This account is not allowed to sign in here: {why}."),
        ),
    };
    with_ways_on(problem.caused_by(error.to_string()), return_to)
}

/// For an account that is refused, trying again would only bring the same one back.
fn with_ways_on(problem: Problem, return_to: &str) -> ErrorPage {
    let is_refused = problem.status == StatusCode::FORBIDDEN;
    let page = ErrorPage::from(problem);
    match is_refused {
        true => page.offering("Sign in as someone else", &as_someone_else(return_to)),
        false => page,
    }
    .try_again(by_provider(return_to))
}

/// A login page on another host needs the whole address to come back to.
fn app_login_link(config: &Config, return_to: &str) -> Option<String> {
    let link = config.sign_in.app.as_ref()?.login_url.as_ref()?;
    let back =
        if link.starts_with('/') { return_to.into() } else { config.link(return_to).ok()? };
    Some(link.replace("{return}", &utf8_percent_encode(&back, URL_RESERVED).to_string()))
}
