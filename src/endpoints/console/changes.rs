//! Revoking and rotating, which ask first, and the page that shows a secret once.

use std::time::Duration;

use askama::Template;
use axum::body::Bytes;
use axum::response::{IntoResponse, Redirect};
use http::StatusCode;

use super::collection::{Collection, Heading};
use super::list::Row;
use super::page::{Frame, render};
use super::person::Person;
use super::refusal::{ErrorPage, Result};
use crate::config::MovableEndpoint;
use crate::endpoints::Problem;
use crate::endpoints::fields::Fields;
use crate::manage::{Minted, Operation};

#[derive(Template)]
#[template(path = "confirm.html")]
struct ConfirmPage<'a> {
    heading: &'a Heading,
    frame: &'a Frame,
    row: Row,
    rotating: bool,
}

#[derive(Template)]
#[template(path = "secret.html")]
struct SecretPage<'a> {
    heading: &'a Heading,
    frame: &'a Frame,
    row: Row,
    secret: &'a str,
    whoami: Option<String>,
}

pub async fn ask_revoke(at: Collection) -> Result {
    ask(&at, Operation::Revoke).await
}

pub async fn ask_rotate(at: Collection) -> Result {
    ask(&at, Operation::Mint).await
}

async fn ask(at: &Collection, operation: Operation) -> Result {
    let Person { manager, actor, .. } = &at.person;
    let token = manager.token(actor, &at.collection, &at.ids.get("id")?, operation).await?;
    let heading = &at.heading().await?;
    let (row, rotating) = (Row::of(token), operation == Operation::Mint);
    Ok(render(StatusCode::OK, &ConfirmPage { heading, frame: &heading.frame, row, rotating }))
}

pub async fn revoke(at: Collection) -> Result {
    at.person.manager.revoke(&at.person.actor, Some(&at.collection), &at.ids.get("id")?).await?;
    Ok(Redirect::to(&format!("{}?done=revoked", at.path)).into_response())
}

/// A token rotates once, so sending this form again makes no second one.
pub async fn rotate(at: Collection, body: Bytes) -> Result {
    let seconds = Fields::of(&body).get("overlap").parse();
    let seconds = seconds.map_err(|_| Problem::bad_request("Choose an overlap from the list"))?;
    let (Person { manager, actor, .. }, id) = (&at.person, at.ids.get("id")?);
    let minted =
        manager.rotate(actor, Some(&at.collection), &id, Duration::from_secs(seconds)).await;
    show_secret(&at, minted.map_err(|error| ErrorPage::from(error).back_to(&at.path))?).await
}

pub async fn show_secret(at: &Collection, Minted { token, secret }: Minted) -> Result {
    let config = &at.person.manager.config;
    // The token is made, so its secret must be shown even if the store has just gone.
    let heading = &at.heading().await.unwrap_or_else(|_| at.heading_named(None));
    let whoami = config.endpoint(MovableEndpoint::Whoami).and_then(|path| config.link(path).ok());
    let (frame, row, secret) = (&heading.frame, Row::of(token), secret.expose());
    Ok(render(StatusCode::CREATED, &SecretPage { heading, frame, row, secret, whoami }))
}
