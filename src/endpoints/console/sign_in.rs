//! Signing in by a link, and signing out.

use askama::Template;
use axum::body::Bytes;
use axum::extract::RawQuery;
use axum::response::{AppendHeaders, IntoResponse, Redirect};
use cookie::{Cookie, SameSite};
use http::StatusCode;
use http::header::SET_COOKIE;

use super::fields::Fields;
use super::page::{Frame, HOME, render};
use super::person::Person;
use super::refusal::Result;
use crate::authn::SIGN_IN_COOKIE;
use crate::config::Config;
use crate::directory::UserId;
use crate::endpoints::{ApiContext, Problem};
use crate::manage::Manager;
use crate::policy::Principal;

#[derive(Template)]
#[template(path = "login.html")]
struct LoginPage<'a> {
    frame: Frame,
    user: UserId,
    link: &'a str,
}

fn spent() -> Problem {
    Problem::new(StatusCode::UNAUTHORIZED, "This link has been used, or has expired")
}

/// A GET spends nothing, so a link survives the preview that a chat or mail program fetches.
pub async fn offer(context: ApiContext, RawQuery(query): RawQuery) -> Result {
    let query = Fields::of(query.unwrap_or_default().as_bytes());
    let user = context.manager.link_user(query.get("token")).await?.ok_or_else(spent)?;
    let page = LoginPage { frame: Frame::default(), user, link: query.get("token") };
    Ok(render(StatusCode::OK, &page))
}

pub async fn accept(ApiContext { manager, same_origin, .. }: ApiContext, body: Bytes) -> Result {
    // Another site could otherwise sign a visitor in to an account of its own.
    if !same_origin {
        let home = manager.config.link("").unwrap_or("server.public_url".into());
        let message = format!("This form works only from {home}");
        return Err(Problem::new(StatusCode::FORBIDDEN, message).into());
    }
    let secret = manager.sign_in(Fields::of(&body).get("token")).await?.ok_or_else(spent)?;
    let seconds = Manager::SIGN_IN_LIFETIME.as_secs();
    let cookie = cookie(&manager.config, SIGN_IN_COOKIE, secret.expose(), "/_tollgate/", seconds);
    Ok(([(SET_COOKIE, cookie)], Redirect::to(HOME)).into_response())
}

/// Ends a sign-in by link for good. A JWT cannot be ended from here, so its cookie is dropped.
pub async fn leave(Person { manager, actor, .. }: Person) -> Result {
    let config = &manager.config;
    if let Some(Principal::Person { sign_in: Some(id), .. }) = actor.principal() {
        manager.sign_out(id).await?;
    }
    let the_apps = config.jwt_cookies().map(|name| (name, "/"));
    let dropped = [(SIGN_IN_COOKIE, "/_tollgate/")].into_iter().chain(the_apps);
    let dropped =
        Vec::from_iter(dropped.map(|(name, path)| (SET_COOKIE, cookie(config, name, "", path, 0))));
    Ok((AppendHeaders(dropped), Redirect::to(HOME)).into_response())
}

fn cookie(config: &Config, name: &str, value: &str, path: &str, seconds: u64) -> String {
    let secure = config.server.public_url.as_ref().is_some_and(|url| url.is_https());
    let lifetime = cookie::time::Duration::seconds(seconds as i64);
    let cookie = Cookie::build((name, value)).path(path).max_age(lifetime);
    cookie.http_only(true).same_site(SameSite::Lax).secure(secure).to_string()
}
