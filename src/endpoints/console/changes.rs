//! Revoking and rotating, which ask first, and the page that shows a new secret.

use std::time::Duration;

use askama::Template;
use axum::body::Bytes;
use axum::extract::RawQuery;
use axum::response::{IntoResponse, Redirect, Response};
use http::StatusCode;

use super::collection::{Collection, Heading};
use super::filter::Filter;
use super::form::Form;
use super::list::Row;
use super::names::BoardNames;
use super::page::{Frame, render};
use super::person::Person;
use super::refusal::{ErrorPage, Result};
use crate::config::MovableEndpoint;
use crate::endpoints::Problem;
use crate::manage::{self, ManageError, Minted, Operation};
use crate::time::{Span, Timestamp};
use crate::token::State;

/// How long a form that is sent again gets its secret again.
const REPEAT_WINDOW: Duration = Duration::from_secs(60);

#[derive(Template)]
#[template(path = "confirm.html")]
struct ConfirmPage<'a> {
    heading: &'a Heading,
    frame: &'a Frame,
    row: Row,
    places: BoardNames,
    rotating: bool,
    max_life: Option<String>,
    /// The list as the person left it.
    back: String,
}

#[derive(Template)]
#[template(path = "secret.html")]
struct SecretPage<'a> {
    heading: &'a Heading,
    frame: &'a Frame,
    row: Row,
    places: BoardNames,
    secret: &'a str,
    whoami: Option<String>,
}

pub async fn ask_revoke(at: Collection, RawQuery(query): RawQuery) -> Result {
    ask(&at, query, Operation::Revoke).await
}

pub async fn ask_rotate(at: Collection, RawQuery(query): RawQuery) -> Result {
    ask(&at, query, Operation::Mint).await
}

async fn ask(at: &Collection, query: Option<String>, operation: Operation) -> Result {
    let Person { manager, actor, .. } = &at.person;
    let token = manager.token(actor, &at.collection, &at.ids.get("id")?, operation).await?;
    let heading = &at.heading().await?;
    let page = ConfirmPage {
        heading,
        frame: &heading.frame,
        places: BoardNames::of_chosen(&at.person, token.owner.chosen_boards()).await?,
        row: Row::of(token),
        rotating: operation == Operation::Mint,
        max_life: manager.config.max_life.map(|most| Span(most).in_words()),
        back: format!("{}{}", at.path, Filter::in_query(&manager.config, query).query()),
    };
    Ok(render(StatusCode::OK, &page))
}

pub async fn revoke(at: Collection, RawQuery(query): RawQuery, body: Bytes) -> Result {
    let (Person { manager, actor, .. }, id) = (&at.person, at.ids.get("id")?);
    Form::read(&at.person, &format!("{}/revoke", at.path_of(&id)), &body)?;
    manager.revoke(actor, Some(&at.collection), &id).await?;
    let query = Filter::in_query(&manager.config, query).query_with("revoked", id.as_str());
    Ok(Redirect::to(&format!("{}{query}", at.path)).into_response())
}

/// A token rotates once, so sending this form again makes no second one.
pub async fn rotate(at: Collection, body: Bytes) -> Result {
    let (Person { manager, actor, .. }, id) = (&at.person, at.ids.get("id")?);
    let form = Form::read(&at.person, &format!("{}/rotate", at.path_of(&id)), &body)?;
    let overlap = form.fields.get("overlap").parse().map(Duration::from_secs);
    let overlap = overlap.map_err(|_| Problem::bad_request("Choose an overlap from the list"))?;
    let made = manager.rotate_from(actor, Some(&at.collection), &id, overlap, form.seed.as_ref());
    show_made(&at, &form, made.await).await
}

/// Answers a form that makes a token. A conflict may be with the same form, a moment earlier.
pub async fn show_made(at: &Collection, form: &Form, made: manage::Result<Minted>) -> Result {
    let Person { manager, actor, .. } = &at.person;
    let error = match made {
        Ok(minted) => return Ok(show_secret(at, minted).await),
        Err(error) => error,
    };
    let earlier = match (&error, &form.seed) {
        (ManageError::Conflict(_), Some(seed)) => {
            manager.made_from(actor, &at.collection, seed).await?
        }
        _ => None,
    };
    let Some(minted) = earlier else { return Err(ErrorPage::from(error).back_to(&at.path)) };
    let (token, now) = (&minted.token, Timestamp::now());
    if token.state(now) == State::Active && now.since(token.created_at) < REPEAT_WINDOW {
        return Ok(show_secret(at, minted).await);
    }
    let message =
        "Its secret cannot be shown again. If you lack it, rotate the token or make another.";
    let page = ErrorPage::from(Problem::new(StatusCode::CONFLICT, message))
        .titled("This form has already made its token")
        .offering("See the token", &at.path_of(&token.id));
    Err(page.back_to(&at.path))
}

/// The token is made, so its secret must be shown even if the store has just gone.
async fn show_secret(at: &Collection, Minted { token, secret }: Minted) -> Response {
    let (config, boards) = (&at.person.manager.config, token.owner.chosen_boards());
    let heading = &at.heading().await.unwrap_or_else(|_| at.unnamed_heading());
    let places = BoardNames::of_chosen(&at.person, boards).await;
    let places = places.unwrap_or_else(|_| BoardNames::by_id(boards.unwrap_or_default()));
    let whoami = config.endpoint(MovableEndpoint::Whoami).and_then(|path| config.link(path).ok());
    let (frame, row, secret) = (&heading.frame, Row::of(token), secret.expose());
    render(StatusCode::CREATED, &SecretPage { heading, frame, row, places, secret, whoami })
}
