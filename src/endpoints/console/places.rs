//! The boards and organizations that a person can go to.

use askama::Template;
use axum::extract::RawQuery;
use axum::response::{IntoResponse, Redirect, Response};
use http::StatusCode;

use super::page::{Frame, path_to, render};
use super::person::{Person, Tab};
use super::refusal::Result;
use crate::endpoints::fields::Fields;
use crate::token::Kind;

const MAX_SHOWN: usize = 300;

#[derive(Template)]
#[template(path = "places.html")]
struct PlacesPage {
    frame: Frame,
    title: &'static str,
    places: Vec<Place>,
    /// Whether there are more than are shown.
    cut_short: bool,
}

struct Place {
    name: String,
    id: String,
    path: String,
}

pub async fn boards(person: Person, RawQuery(query): RawQuery) -> Result {
    if let Some(found) = open_by_id("boards", query) {
        return Ok(found);
    }
    let mut db = person.manager.store.read().await?;
    let boards = db.boards_of(&person.account.user.id, MAX_SHOWN as i64 + 1).await?;
    let names = boards.into_iter().map(|board| (board.id.to_string(), board.name));
    Ok(show(person.frame(Some(Tab::Tokens(Kind::Board))), "Boards", names))
}

pub async fn organizations(person: Person, RawQuery(query): RawQuery) -> Result {
    if let Some(found) = open_by_id("organizations", query) {
        return Ok(found);
    }
    let ids = Vec::from_iter(person.account.organizations.keys().take(MAX_SHOWN + 1));
    let found = person.manager.store.read().await?.organizations(&ids).await?;
    let names = found.into_iter().map(|found| (found.id.to_string(), found.name));
    Ok(show(person.frame(Some(Tab::Tokens(Kind::Enterprise))), "Organizations", names))
}

/// Answers the form that a list which is cut short offers.
fn open_by_id(collection: &str, query: Option<String>) -> Option<Response> {
    let query = Fields::of(query.unwrap_or_default().as_bytes());
    let id = Some(query.get("id").trim()).filter(|id| !id.is_empty())?;
    Some(Redirect::to(&path_to(collection, id)).into_response())
}

fn show(
    frame: Frame,
    title: &'static str,
    found: impl Iterator<Item = (String, Option<String>)>,
) -> Response {
    let place = |(id, name): (String, Option<String>)| Place {
        name: name.unwrap_or(id.clone()),
        path: path_to(&title.to_lowercase(), &id),
        id,
    };
    let mut places: Vec<Place> = found.map(place).collect();
    let cut_short = places.len() > MAX_SHOWN;
    places.truncate(MAX_SHOWN);
    places.sort_by_cached_key(|place| place.name.to_lowercase());
    render(StatusCode::OK, &PlacesPage { frame, title, places, cut_short })
}
