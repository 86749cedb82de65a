//! A collection's tokens.

use askama::Template;
use axum::extract::RawQuery;
use http::StatusCode;

use super::chart::Chart;
use super::collection::{Collection, Heading};
use super::page::{Frame, date, render};
use super::person::Person;
use super::refusal::Result;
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
    search: &'a str,
    stale: bool,
    revoked: bool,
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
    let (search, stale) = (query.get("q").trim(), !query.get("stale").is_empty());
    let (may_mint, may_revoke) = (at.may(Operation::Mint).await?, at.may(Operation::Revoke).await?);
    let may_list = !may_mint || at.may(Operation::List).await?;
    let filter = TokenFilter {
        collection: Some(at.collection.clone()),
        search: Some(search.chars().take(255).collect()).filter(|_| !search.is_empty()),
        unused_since: stale.then(|| Timestamp::now().minus(DAY * STALE_DAYS)),
        ..Default::default()
    };
    let paging = Paging { cursor: query.get("cursor").parse().ok(), limit: PAGE_SIZE };
    let Person { manager, actor, .. } = &at.person;
    let page = if may_list {
        manager.tokens(actor, filter, &paging).await?
    } else {
        Page { items: Vec::new(), next: None }
    };
    let link = |cursor: &str| {
        let pairs = [("q", search), ("stale", query.get("stale")), ("cursor", cursor)];
        form_urlencoded::Serializer::new(String::new())
            .extend_pairs(pairs.iter().filter(|(_, value)| !value.is_empty()))
            .finish()
    };
    let charts =
        Chart::of_each(&manager.store, page.items.iter().map(|it| &it.id).collect()).await?;
    let heading = &at.heading().await?;
    let list = ListPage {
        heading,
        frame: &heading.frame,
        rows: page.items.into_iter().map(Row::of).zip(charts).collect(),
        search,
        stale,
        revoked: query.has("done", "revoked"),
        first: paging.cursor.map(|_| link("")),
        next: page.next.map(|cursor| link(cursor.as_str())),
        may_list,
        may_mint,
        may_revoke,
    };
    Ok(render(StatusCode::OK, &list))
}
