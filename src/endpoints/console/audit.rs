//! An organization's audit log.

use askama::Template;
use http::StatusCode;

use super::collection::{Collection, Heading};
use super::list::PAGE_SIZE;
use super::page::{Frame, render};
use super::refusal::Result;
use crate::store::{Action, AuditEvent, Page, Paging};
use crate::string_types::Word;

#[derive(Template)]
#[template(path = "audit.html")]
struct AuditPage<'a> {
    heading: &'a Heading,
    frame: &'a Frame,
    page: Page<AuditEvent>,
    is_first: bool,
}

impl AuditPage<'_> {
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

pub async fn show(at: Collection, paging: Paging) -> Result {
    let paging = Paging { limit: PAGE_SIZE, ..paging };
    let page = at.person.manager.audit(&at.person.actor, Some(&at.collection), &paging).await?;
    let heading = &at.heading().await?;
    let (frame, is_first) = (&heading.frame, paging.cursor.is_none());
    Ok(render(StatusCode::OK, &AuditPage { heading, frame, page, is_first }))
}
