//! Signing out. A browser can be signed in by several means at once, and these pages look at all.

use askama::Template;
use axum::extract::RawQuery;
use axum::response::{AppendHeaders, IntoResponse, Redirect};
use http::header::SET_COOKIE;
use http::{HeaderMap, StatusCode};

use super::detour::{self, SIGNED_OUT_PATH, return_path};
use super::page::{Frame, cookie, render};
use super::person::from_elsewhere;
use super::refusal::Result;
use crate::authn::{EmbedCookie, Extractor, SESSION_COOKIE, SIGN_IN_COOKIE, SignIns, cookies};
use crate::config::Config;
use crate::endpoints::ApiContext;
use crate::policy::{Denial, Principal, Proof};
use crate::time::Timestamp;

const HINT_COOKIE: &str = "tollgate_hint";
/// A proxy in front of us may allow only 4 KiB for all of an answer's headers.
const MAX_HINT_BYTES: usize = 2500;

#[derive(Template)]
#[template(path = "sign_out.html")]
struct SignOutPage {
    frame: Frame,
    /// Who is signed in by a means that we can end, and who by the app's own session.
    here: Option<String>,
    in_app: Option<String>,
    is_unsure: bool,
    /// A JWT's cookie may be for a whole domain, and then we cannot take it away.
    has_jwt: bool,
    has_tried: bool,
    action: String,
    return_to: String,
    other_account: Option<String>,
    provider_link: Option<String>,
}

/// Whom a browser's cookies sign in. That includes a suspended account, which must be able to leave.
#[derive(Default)]
struct SignedIn {
    people: Vec<Principal>,
    /// Why a cookie could not be checked.
    doubt: Option<Denial>,
}

impl SignedIn {
    async fn of(context: &ApiContext, headers: &HeaderMap) -> Self {
        let (config, keyring) = (&context.manager.config, &context.manager.keyring);
        let extractor = Extractor { config, keyring, headers, query: "", embed: EmbedCookie::None };
        let mut found = Self::default();
        for (_, credential) in extractor.our_cookies(SignIns::All) {
            let Ok(credential) = credential else { continue };
            match context.authenticator.caller(config, &credential).await {
                Ok(caller) => found.people.push(caller.principal.clone()),
                Err(
                    denial @ (Denial::SignInUnavailable
                    | Denial::StoreUnavailable
                    | Denial::KeysUnavailable),
                ) => found.doubt = Some(denial),
                Err(_) => {}
            }
        }
        found.people.retain(|person| person.expires_at.is_none_or(|end| end > Timestamp::now()));
        found
    }

    fn name(&self, by_app: bool) -> Option<String> {
        let mut people = self.people.iter();
        let found = people.find(|person| matches!(person.proof, Proof::AppSignIn) == by_app)?;
        Some(found.person()?.user.display_name().into())
    }
}

async fn page(context: &ApiContext, headers: &HeaderMap, query: Option<String>) -> SignOutPage {
    let (signed_in, return_to) = (SignedIn::of(context, headers).await, return_path(query));
    let oidc = context.manager.config.sign_in.oidc.as_ref();
    SignOutPage {
        frame: Frame::default(),
        here: signed_in.name(false),
        in_app: signed_in.name(true),
        is_unsure: signed_in.doubt.is_some(),
        has_jwt: signed_in.people.iter().any(|person| matches!(person.proof, Proof::Jwt)),
        has_tried: false,
        action: detour::sign_out(&return_to),
        other_account: oidc.map(|_| detour::as_someone_else(&return_to)),
        return_to,
        provider_link: None,
    }
}

/// For an app with no login of its own to link to, and for changing accounts.
pub async fn offer(context: ApiContext, headers: HeaderMap, RawQuery(query): RawQuery) -> Result {
    Ok(render(StatusCode::OK, &page(&context, &headers, query).await))
}

/// Ends each stored sign-in for good. A JWT cannot be ended from here, so its cookie is dropped.
pub async fn accept(context: ApiContext, headers: HeaderMap, RawQuery(query): RawQuery) -> Result {
    let config = &context.manager.config;
    if !context.same_origin {
        return Err(from_elsewhere(config).into());
    }
    let signed_in = SignedIn::of(&context, &headers).await;
    if let Some(denial @ Denial::StoreUnavailable) = signed_in.doubt {
        return Err(denial.into());
    }
    for person in &signed_in.people {
        if let Some(id) = person.proof.sign_in() {
            context.manager.sign_out(id).await?;
        }
    }
    let session = config.sign_in.oidc.as_ref().map(|_| SESSION_COOKIE);
    let dropped = [(SIGN_IN_COOKIE, "/_tollgate/")]
        .into_iter()
        .chain(config.jwt_cookies().chain(session).map(|name| (name, "/")));
    let dropped =
        Vec::from_iter(dropped.map(|(name, path)| (SET_COOKIE, cookie(config, name, "", path, 0))));
    let next = detour::signed_out(&return_path(query));
    Ok((AppendHeaders(dropped), Redirect::to(&next)).into_response())
}

/// Keeps the ID token for the one page that needs it: some providers sign nobody out without it.
pub fn hint_cookie(config: &Config, id_token: &str) -> String {
    let life = config.sign_in.oidc.as_ref().map(|oidc| oidc.life.as_secs());
    match life.filter(|_| (1..=MAX_HINT_BYTES).contains(&id_token.len())) {
        Some(life) => cookie(config, HINT_COOKIE, id_token, SIGNED_OUT_PATH, life),
        None => cookie(config, HINT_COOKIE, "", SIGNED_OUT_PATH, 0),
    }
}

/// Says "signed out" only if no cookie that is left signs anyone in.
pub async fn confirm(context: ApiContext, headers: HeaderMap, RawQuery(query): RawQuery) -> Result {
    let mut page = page(&context, &headers, query).await;
    if page.here.is_some() {
        return Ok(render(StatusCode::OK, &SignOutPage { has_tried: true, ..page }));
    }
    if let Some(oidc) = &context.manager.config.sign_in.oidc
        && let Ok(discovery) = context.authenticator.oidc.discovery(oidc).await
        && let Some(mut url) = discovery.end_session_endpoint.clone()
    {
        url.query_pairs_mut().append_pair("client_id", &oidc.client_id);
        if let Some((_, id_token)) = cookies(&headers).find(|(name, _)| *name == HINT_COOKIE) {
            url.query_pairs_mut().append_pair("id_token_hint", id_token);
        }
        page.provider_link = Some(url.into());
    }
    let page = render(StatusCode::OK, &page);
    Ok(([(SET_COOKIE, hint_cookie(&context.manager.config, ""))], page).into_response())
}
