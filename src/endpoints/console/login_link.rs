//! Signing in by a link from the operator.

use askama::Template;
use axum::body::Bytes;
use axum::extract::RawQuery;
use axum::response::{IntoResponse, Redirect};

use http::StatusCode;
use http::header::SET_COOKIE;

use super::page::{Frame, HOME, cookie, render};
use crate::endpoints::fields::Fields;

use super::person::from_elsewhere;
use super::refusal::{ErrorPage, Result};
use crate::authn::SIGN_IN_COOKIE;

use crate::directory::UserId;
use crate::endpoints::{ApiContext, Problem};
use crate::manage::Manager;

#[derive(Template)]
#[template(path = "login.html")]
struct LoginPage<'a> {
    frame: Frame,
    user: UserId,
    link: &'a str,
}

/// Whoever opens it again may well be signed in by it.
fn spent() -> ErrorPage {
    let problem = Problem::new(StatusCode::UNAUTHORIZED, "This link has been used, or has expired");
    ErrorPage::from(problem).titled("This link no longer works").offering("Go to the tokens", HOME)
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
        return Err(from_elsewhere(&manager.config).into());
    }
    let secret = manager.sign_in(Fields::of(&body).get("token")).await?.ok_or_else(spent)?;
    let seconds = Manager::SIGN_IN_LIFETIME.as_secs();
    let cookie = cookie(&manager.config, SIGN_IN_COOKIE, secret.expose(), "/_tollgate/", seconds);
    Ok(([(SET_COOKIE, cookie)], Redirect::to(HOME)).into_response())
}
