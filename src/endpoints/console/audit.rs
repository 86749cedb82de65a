//! An organization's audit log.

use std::collections::BTreeMap;

use askama::Template;
use http::StatusCode;

use super::collection::{Collection, Heading};
use super::list::PAGE_SIZE;
use super::names::BoardNames;
use super::page::{Frame, render};
use super::refusal::Result;
use crate::directory::RecordId;
use crate::store::{Action, AuditEvent, Page, Paging};
use crate::string_types::Word;

#[derive(Template)]
#[template(path = "audit.html")]
struct AuditPage<'a> {
    heading: &'a Heading,
    frame: &'a Frame,
    page: Page<AuditEvent>,
    places: BoardNames,
    hints: BTreeMap<RecordId, String>,
    is_first: bool,
}

impl AuditPage<'_> {
    /// A rotation has two: the old token's and the new one's.
    fn hints_of(&self, event: &AuditEvent) -> Vec<&String> {
        tokens_of(event).filter_map(|id| self.hints.get(id)).collect()
    }

    fn minute(event: &AuditEvent) -> String {
        event.at.format("%F %R")
    }

    fn verb(event: &AuditEvent) -> &str {
        match &event.action {
            Word::Known(Action::Created) => "Created",
            Word::Known(Action::Rotated) => "Rotated",
            Word::Known(Action::Revoked) => "Revoked",
            Word::Unknown(action) => action,
        }
    }
}

fn tokens_of(event: &AuditEvent) -> impl Iterator<Item = &RecordId> {
    [&event.token_id].into_iter().chain(&event.granted.new_token_id)
}

pub async fn show(at: Collection, paging: Paging) -> Result {
    let paging = Paging { limit: PAGE_SIZE, ..paging };
    let page = at.person.manager.audit(&at.person.actor, Some(&at.collection), &paging).await?;
    let tokens = Vec::from_iter(page.items.iter().flat_map(tokens_of));
    let hints = BTreeMap::from_iter(at.person.manager.store.read().await?.hints(&tokens).await?);
    let boards = Vec::from_iter(page.items.iter().flat_map(|it| &it.granted.board_ids).flatten());
    let places = BoardNames::load(&at.person, boards).await?;
    let heading = &at.heading().await?;
    let (frame, is_first) = (&heading.frame, paging.cursor.is_none());
    Ok(render(StatusCode::OK, &AuditPage { heading, frame, page, places, hints, is_first }))
}
