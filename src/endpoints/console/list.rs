//! A collection's tokens.

use askama::Template;
use axum::body::Bytes;
use axum::extract::RawQuery;
use axum::response::{IntoResponse, Redirect};
use http::StatusCode;

use super::chart::Chart;
use super::collection::{Collection, Heading};
use super::filter::Filter;
use super::names::BoardNames;
use super::page::{Frame, date, render};
use super::person::Person;
use super::refusal::Result;
use crate::directory::RecordId;
use crate::endpoints::fields::Fields;
use crate::manage::Operation;
use crate::store::{Page, Paging, TokenFilter};
use crate::time::{DAY, Span, Timestamp};
use crate::token::{Kind, State, Token};

pub const PAGE_SIZE: u16 = 25;
const STALE_DAYS: u32 = 30;
/// An expiry this near stands out.
const SOON_DAYS: u32 = 14;

#[derive(Template)]
#[template(path = "list.html")]
struct ListPage<'a> {
    heading: &'a Heading,
    frame: &'a Frame,
    rows: Vec<(Row, Chart)>,
    places: BoardNames,
    filter: &'a Filter,
    /// The token that the person has just revoked.
    revoked: Option<Token>,
    /// The queries of the first page, if this is not it, and of the next.
    first: Option<String>,
    next: Option<String>,
    may_list: bool,
    may_mint: bool,
    may_revoke: bool,
}

pub struct Row {
    pub token: Token,
    pub state: State,
    /// Each with whether it should stand out.
    pub expiry: (String, bool),
    pub last_use: (String, bool),
}

impl Row {
    pub fn of(token: Token) -> Self {
        let now = Timestamp::now();
        let state = token.state(now);
        let working = state == State::Active;
        let expiry = match token.expires_at {
            Some(end) if working && end.since(now) <= DAY * SOON_DAYS => {
                (format!("Expires in {}", Span(end.since(now)).in_words()), true)
            }
            Some(end) => (date(end), false),
            None => ("Never".into(), working),
        };
        let last_use = match token.last_used_at {
            Some(at) if now.since(at) < DAY * STALE_DAYS => {
                (format!("{} ago", Span(now.since(at)).in_words()), false)
            }
            at => (at.map_or("Never".into(), date), working),
        };
        Self { token, state, expiry, last_use }
    }

    pub fn is_active(&self) -> bool {
        self.state == State::Active
    }

    pub fn scopes(&self) -> Vec<&str> {
        self.token.scopes.iter().collect()
    }
}

impl ListPage<'_> {
    fn purpose(&self) -> &'static str {
        match self.heading.kind {
            Kind::Personal => {
                "A personal token acts as you, within its scopes and what you may do at the time."
            }
            Kind::Board => {
                "A board token works on this board alone, and stays when its creator leaves."
            }
            Kind::Enterprise => {
                "An enterprise token works on this organization and its boards, and stays when its creator leaves."
            }
            Kind::Service => {
                "A service token is for a program. It acts as its own user, with the permissions that you give it."
            }
        }
    }
}

pub async fn show(at: Collection, RawQuery(query): RawQuery) -> Result {
    let query = Fields::of(query.unwrap_or_default().as_bytes());
    let filter = Filter::of(&at.person.manager.config, &query);
    page(&at, &filter, query.get("revoked").parse().ok()).await
}

/// Only a search that may stand in a URL is moved to one.
pub async fn search(at: Collection, body: Bytes) -> Result {
    let filter = Filter::of(&at.person.manager.config, &Fields::of(&body));
    if filter.is_private {
        return page(&at, &filter, None).await;
    }
    Ok(Redirect::to(&format!("{}{}", at.path, filter.query())).into_response())
}

async fn page(at: &Collection, filter: &Filter, revoked: Option<RecordId>) -> Result {
    let (may_mint, may_revoke) = (at.may(Operation::Mint).await?, at.may(Operation::Revoke).await?);
    let may_list = !may_mint || at.may(Operation::List).await?;
    let wanted = TokenFilter {
        collection: Some(at.collection.clone()),
        search: Some(filter.search.clone()).filter(|search| !search.is_empty()),
        unused_since: filter.stale.then(|| Timestamp::now().minus(DAY * STALE_DAYS)),
        ..Default::default()
    };
    let paging = Paging { cursor: filter.cursor.clone(), limit: PAGE_SIZE };
    let Person { manager, actor, .. } = &at.person;
    let page = if may_list {
        manager.tokens(actor, wanted, &paging).await?
    } else {
        Page { items: Vec::new(), next: None }
    };
    // Anyone can write such a link, so the store is asked whether it is true.
    let revoked = match revoked {
        Some(id) => manager.token(actor, &at.collection, &id, Operation::Revoke).await.ok(),
        None => None,
    };
    let charts =
        Chart::of_each(&manager.store, page.items.iter().map(|it| &it.id).collect()).await?;
    let boards =
        Vec::from_iter(page.items.iter().flat_map(|it| it.owner.chosen_boards()).flatten());
    let places = BoardNames::load(&at.person, boards).await?;
    let heading = &at.heading().await?;
    let list = ListPage {
        heading,
        frame: &heading.frame,
        rows: page.items.into_iter().map(Row::of).zip(charts).collect(),
        places,
        filter,
        revoked: revoked.filter(|token| token.revoked_at.is_some()),
        first: paging.cursor.map(|_| filter.at(None).query()),
        next: page.next.map(|cursor| filter.at(Some(cursor)).query()),
        may_list,
        may_mint,
        may_revoke,
    };
    Ok(render(StatusCode::OK, &list))
}
