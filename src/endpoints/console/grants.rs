//! "Connected apps": a person's OAuth grants.

use askama::Template;
use axum::extract::RawQuery;
use axum::response::{IntoResponse, Redirect};
use http::StatusCode;

use super::chart::Chart;
use super::details::UsagePanel;
use super::list::PAGE_SIZE;
use super::page::{Frame, HOME, date, render};
use super::person::{Person, Tab};
use super::refusal::Result;
use crate::endpoints::api::Ids;
use crate::endpoints::fields::Fields;
use crate::policy::Recipient;
use crate::store::Paging;
use crate::time::Timestamp;
use crate::token::{Grant, State};

#[derive(Template)]
#[template(path = "grants.html")]
struct ListPage {
    frame: Frame,
    rows: Vec<(Row, Chart)>,
    revoked: bool,
    is_first: bool,
    next: Option<String>,
}

#[derive(Template)]
#[template(path = "grant.html")]
struct GrantPage {
    frame: Frame,
    row: Row,
    usage: UsagePanel,
}

struct Row {
    grant: Grant,
    state: State,
    recipient: String,
}

impl Row {
    fn of(grant: Grant) -> Self {
        let recipient = match Recipient::of(&grant.redirect_uri) {
            Recipient::Site(host) => host,
            Recipient::ThisComputer => "A program on your computer".into(),
            Recipient::App { scheme } => format!("The app for {scheme}: links"),
        };
        Self { state: grant.state(Timestamp::now()), recipient, grant }
    }

    fn scopes(&self) -> Vec<&str> {
        self.grant.scopes.iter().collect()
    }

    fn dates(&self) -> (String, String, String) {
        (
            date(self.grant.created_at),
            date(self.grant.expires_at),
            self.grant.last_used_at.map_or("Never".into(), date),
        )
    }
}

pub async fn list(person: Person, RawQuery(query): RawQuery) -> Result {
    let query = Fields::of(query.unwrap_or_default().as_bytes());
    let paging = Paging { cursor: query.get("cursor").parse().ok(), limit: PAGE_SIZE };
    let page = person.manager.grants(&person.actor, None, &paging).await?;
    let ids = page.items.iter().map(|grant| &grant.id).collect();
    let charts = Chart::of_each(&person.manager.store, ids).await?;
    let list = ListPage {
        frame: person.frame(Some(Tab::Grants)),
        rows: page.items.into_iter().map(Row::of).zip(charts).collect(),
        revoked: query.has("done", "revoked"),
        is_first: paging.cursor.is_none(),
        next: page.next.map(|cursor| cursor.to_string()),
    };
    Ok(render(StatusCode::OK, &list))
}

pub async fn show(person: Person, ids: Ids) -> Result {
    let row = Row::of(person.manager.grant(&person.actor, &ids.get("id")?).await?);
    let history = person.manager.grant_usage(&person.actor, &row.grant.id).await?;
    let usage = UsagePanel::new(
        &person.manager.config,
        &history,
        &row.grant.scopes,
        None,
        person.actor.principal(),
    );
    Ok(render(StatusCode::OK, &GrantPage { frame: person.frame(Some(Tab::Grants)), row, usage }))
}

pub async fn revoke(person: Person, ids: Ids) -> Result {
    person.manager.revoke_grant(&person.actor, &ids.get("id")?).await?;
    Ok(Redirect::to(&format!("{HOME}/grants?done=revoked")).into_response())
}
