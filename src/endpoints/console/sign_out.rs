//! Signing out.

use askama::Template;
use axum::response::{AppendHeaders, IntoResponse, Redirect};
use http::header::SET_COOKIE;
use http::{HeaderMap, StatusCode};

use super::page::{Frame, HOME, cookie, render};
use super::person::Person;
use super::refusal::Result;
use crate::authn::{SESSION_COOKIE, SIGN_IN_COOKIE, cookies};
use crate::config::Config;
use crate::endpoints::ApiContext;

/// A page that needs no sign-in, and so does not start a new one.
pub const SIGNED_OUT_PATH: &str = "/_tollgate/console/signed-out";
const HINT_COOKIE: &str = "tollgate_hint";
/// A proxy in front of us may allow only 4 KiB for all of an answer's headers.
const MAX_HINT_BYTES: usize = 2500;

#[derive(Template)]
#[template(path = "sign_out.html")]
struct SignOutPage {
    frame: Frame,
    provider_link: Option<String>,
}

/// For an app with no login of its own to link to.
pub async fn offer(person: Person) -> Result {
    Ok(render(StatusCode::OK, &SignOutPage { frame: person.frame(None), provider_link: None }))
}

/// Ends a stored sign-in for good. A JWT cannot be ended from here, so its cookie is dropped.
pub async fn accept(Person { manager, actor, .. }: Person) -> Result {
    let config = &manager.config;
    if let Some(id) = actor.principal().and_then(|principal| principal.proof.sign_in()) {
        manager.sign_out(id).await?;
    }
    let session = config.sign_in.oidc.as_ref().map(|_| SESSION_COOKIE);
    let dropped = [(SIGN_IN_COOKIE, "/_tollgate/")]
        .into_iter()
        .chain(config.jwt_cookies().chain(session).map(|name| (name, "/")));
    let dropped =
        Vec::from_iter(dropped.map(|(name, path)| (SET_COOKIE, cookie(config, name, "", path, 0))));
    let next = if config.sign_in.is_on() { SIGNED_OUT_PATH } else { HOME };
    Ok((AppendHeaders(dropped), Redirect::to(next)).into_response())
}

/// Keeps the ID token for the one page that needs it: some providers sign nobody out without it.
pub fn hint_cookie(config: &Config, id_token: &str) -> String {
    let life = config.sign_in.oidc.as_ref().map(|oidc| oidc.life.as_secs());
    match life.filter(|_| (1..=MAX_HINT_BYTES).contains(&id_token.len())) {
        Some(life) => cookie(config, HINT_COOKIE, id_token, SIGNED_OUT_PATH, life),
        None => cookie(config, HINT_COOKIE, "", SIGNED_OUT_PATH, 0),
    }
}

pub async fn confirm(context: ApiContext, headers: HeaderMap) -> Result {
    let mut provider_link = None;
    if let Some(oidc) = &context.manager.config.sign_in.oidc
        && let Ok(discovery) = context.authenticator.oidc.discovery(oidc).await
        && let Some(mut url) = discovery.end_session_endpoint.clone()
    {
        url.query_pairs_mut().append_pair("client_id", &oidc.client_id);
        if let Some((_, id_token)) = cookies(&headers).find(|(name, _)| *name == HINT_COOKIE) {
            url.query_pairs_mut().append_pair("id_token_hint", id_token);
        }
        provider_link = Some(url.into());
    }
    let page = render(StatusCode::OK, &SignOutPage { frame: Frame::default(), provider_link });
    Ok(([(SET_COOKIE, hint_cookie(&context.manager.config, ""))], page).into_response())
}
