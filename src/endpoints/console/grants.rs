//! "Connected apps": a person's OAuth grants.

use askama::Template;
use axum::body::Bytes;
use axum::extract::RawQuery;
use axum::response::{IntoResponse, Redirect};
use http::StatusCode;

use super::chart::Chart;
use super::details::UsagePanel;
use super::form::Form;
use super::list::PAGE_SIZE;
use super::names::BoardNames;
use super::page::{Frame, HOME, date, path_to, render};
use super::person::{Person, Tab};
use super::refusal::Result;
use crate::directory::RecordId;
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
    places: BoardNames,
    /// Whether it lists the grants that have ended, and not those that work.
    ended: bool,
    revoked: Option<Revoked>,
    is_first: bool,
    next: Option<String>,
}

#[derive(Template)]
#[template(path = "grant.html")]
struct GrantPage {
    frame: Frame,
    row: Row,
    places: BoardNames,
    usage: UsagePanel,
}

/// A grant that the person has just revoked.
struct Revoked {
    client_name: String,
    /// Whether a client of that name has another that works.
    has_others: bool,
}

impl Revoked {
    /// Anyone can write the link that names it, so the store is asked whether it is true.
    async fn find(person: &Person, id: Option<RecordId>) -> Option<Self> {
        let grant = person.manager.grant(&person.actor, &id?).await.ok()?;
        grant.revoked_at?;
        let mut db = person.manager.store.read().await.ok()?;
        let all = db.grants_to(&person.account.user.id, &grant.client_id, &grant.client_name);
        let works = |it: &Grant| it.generation > 0 && it.state(Timestamp::now()) == State::Active;
        let has_others = all.await.ok()?.iter().any(works);
        Some(Self { client_name: grant.client_name, has_others })
    }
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
    let (user, ended) = (&person.account.user.id, query.has("state", "ended"));
    let page = person.manager.store.read().await?.grants_by_state(user, !ended, &paging).await?;
    let boards = Vec::from_iter(page.items.iter().flat_map(Grant::chosen_boards).flatten());
    let places = BoardNames::load(&person, boards).await?;
    let revoked = Revoked::find(&person, query.get("revoked").parse().ok()).await;
    let ids = page.items.iter().map(|grant| &grant.id).collect();
    let charts = Chart::of_each(&person.manager.store, ids).await?;
    let list = ListPage {
        frame: person.frame(Some(Tab::Grants)),
        rows: page.items.into_iter().map(Row::of).zip(charts).collect(),
        places,
        ended,
        revoked,
        is_first: paging.cursor.is_none(),
        next: page.next.map(|cursor| cursor.to_string()),
    };
    Ok(render(StatusCode::OK, &list))
}

pub async fn show(person: Person, ids: Ids) -> Result {
    let row = Row::of(person.manager.grant(&person.actor, &ids.get("id")?).await?);
    let usage = person.manager.grant_usage(&person.actor, &row.grant.id).await?;
    let usage = UsagePanel::new(&person.manager.config, usage, &row.grant.scopes, None);
    let places = BoardNames::of_chosen(&person, row.grant.chosen_boards()).await?;
    let frame = person.frame(Some(Tab::Grants));
    Ok(render(StatusCode::OK, &GrantPage { frame, row, places, usage }))
}

pub async fn revoke(person: Person, ids: Ids, body: Bytes) -> Result {
    let id: RecordId = ids.get("id")?;
    Form::read(&person, &path_to("grants", id.as_str()), &body)?;
    let grant = person.manager.revoke_grant(&person.actor, &id).await?;
    Ok(Redirect::to(&format!("{HOME}/grants?revoked={}", grant.id)).into_response())
}
