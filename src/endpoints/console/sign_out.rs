//! Signing out.

use askama::Template;
use axum::response::{AppendHeaders, IntoResponse, Redirect};
use http::StatusCode;
use http::header::SET_COOKIE;

use super::page::{Frame, HOME, cookie, render};
use super::person::Person;
use super::refusal::Result;
use crate::authn::{SESSION_COOKIE, SIGN_IN_COOKIE};
use crate::endpoints::ApiContext;
use crate::policy::Principal;

/// A page that needs no sign-in, and so does not start a new one.
pub const SIGNED_OUT_PATH: &str = "/_tollgate/console/signed-out";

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
    if let Some(Principal::Person { sign_in: Some(id), .. }) = actor.principal() {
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

pub async fn confirm(context: ApiContext) -> Result {
    let mut provider_link = None;
    if let Some(oidc) = &context.manager.config.sign_in.oidc
        && let Ok(discovery) = context.authenticator.oidc.discovery(oidc).await
        && let Some(mut url) = discovery.end_session_endpoint.clone()
    {
        url.query_pairs_mut().append_pair("client_id", &oidc.client_id);
        provider_link = Some(url.into());
    }
    Ok(render(StatusCode::OK, &SignOutPage { frame: Frame::default(), provider_link }))
}
