//! The boards and organizations that a person can go to.

use askama::Template;
use axum::extract::RawQuery;
use axum::response::{IntoResponse, Redirect};
use http::StatusCode;

use super::fields::Fields;
use super::page::{Frame, path_to, render};
use super::person::Person;
use super::refusal::Result;
use crate::directory::BoardId;
use crate::token::Kind;

const MOST_SHOWN: usize = 300;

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
    if let Ok(id) =
        Fields::of(query.unwrap_or_default().as_bytes()).get("id").trim().parse::<BoardId>()
    {
        return Ok(Redirect::to(&path_to("boards", id.as_str())).into_response());
    }
    let boards = person
        .manager
        .store
        .read()
        .await?
        .boards_of(&person.account.user.id, MOST_SHOWN as i64 + 1)
        .await?;
    Ok(show(
        person.frame(Kind::Board),
        "Boards",
        boards.into_iter().map(|board| (board.id.to_string(), board.name)),
    ))
}

pub async fn organizations(person: Person) -> Result {
    let ids = Vec::from_iter(person.account.organizations.keys().take(MOST_SHOWN));
    let found = person.manager.store.read().await?.organizations(&ids).await?;
    Ok(show(
        person.frame(Kind::Enterprise),
        "Organizations",
        found.into_iter().map(|found| (found.id.to_string(), found.name)),
    ))
}

fn show(
    frame: Frame,
    title: &'static str,
    found: impl Iterator<Item = (String, Option<String>)>,
) -> axum::response::Response {
    let place = |(id, name): (String, Option<String>)| Place {
        name: name.unwrap_or(id.clone()),
        path: path_to(&title.to_lowercase(), &id),
        id,
    };
    let mut places: Vec<Place> = found.map(place).collect();
    let cut_short = places.len() > MOST_SHOWN;
    places.truncate(MOST_SHOWN);
    places.sort_by_cached_key(|place| place.name.to_lowercase());
    render(StatusCode::OK, &PlacesPage { frame, title, places, cut_short })
}
