//! The page of one token, and the part of it that a grant's page has too.

use askama::Template;
use http::StatusCode;

use super::chart::Chart;
use super::collection::{Collection, Heading};
use super::list::Row;
use super::names::BoardNames;
use super::page::{Frame, render};
use super::person::Person;
use super::refusal::Result;
use crate::config::Config;
use crate::limit::Limit;
use crate::manage::{CredentialUsage, Manager, Operation};
use crate::quota::Standing;
use crate::store::USAGE_DAYS;
use crate::time::{Span, Timestamp};
use crate::token::{Scopes, State, Token};

#[derive(Template)]
#[template(path = "token.html")]
struct TokenPage<'a> {
    heading: &'a Heading,
    frame: &'a Frame,
    row: Row,
    places: BoardNames,
    usage: UsagePanel,
    may_mint: bool,
    may_revoke: bool,
}

pub struct UsagePanel {
    pub chart: Chart,
    pub limit: String,
    pub owner_limit: Option<String>,
    pub quotas: Vec<Standing>,
    /// `max_idle` in words, and the earliest that it could end the token, if that is before its expiry.
    pub idle_at: Option<(String, Timestamp)>,
    /// The scopes that it holds and has not needed.
    pub unused: Scopes,
    pub days_kept: u32,
}

impl UsagePanel {
    pub fn new(
        config: &Config,
        usage: CredentialUsage,
        held: &Scopes,
        own_limit: Option<&Limit>,
    ) -> Self {
        let CredentialUsage { history, quotas, principal } = usage;
        let owner = principal.as_ref().filter(|principal| principal.owner().is_some());
        let owner_limit =
            owner.map(|owner| owner.owner_limit().unwrap_or(&config.rate_limit.owner));
        Self {
            idle_at: None,
            chart: Chart::of(Some(&history), USAGE_DAYS),
            quotas,
            limit: in_words(own_limit.unwrap_or(&config.rate_limit.default)),
            owner_limit: owner_limit.filter(|limit| !limit.is_off()).map(in_words),
            unused: held.filter(|scope| !history.scopes.contains(scope)),
            days_kept: USAGE_DAYS,
        }
    }
}

fn in_words(limit: &Limit) -> String {
    let rates = limit.rates().iter().map(|rate| {
        let period = match rate.period.as_millis() {
            1000 => "a second".into(),
            60_000 => "a minute".into(),
            3_600_000 => "an hour".into(),
            86_400_000 => "a day".into(),
            _ => format!("in {}", Span(rate.period)),
        };
        format!("{} {period}", rate.count)
    });
    if limit.is_off() { "None".into() } else { Vec::from_iter(rates).join(", and ") }
}

async fn idle_at(manager: &Manager, token: &Token) -> Result<Option<(String, Timestamp)>> {
    let now = Timestamp::now();
    let Some(idle) = manager.config.max_idle.filter(|_| token.state(now) == State::Active) else {
        return Ok(None);
    };
    let since = manager.store.read().await?.idleness_counts_since().await?.unwrap_or(now);
    let time = token.last_used_at.unwrap_or(token.created_at).max(since).plus(idle.length);
    Ok(token
        .expires_at
        .is_none_or(|end| time < end)
        .then(|| (Span(idle.length).in_words(), time.max(now))))
}

pub async fn show(at: Collection) -> Result {
    let (Person { manager, actor, .. }, id) = (&at.person, at.ids.get("id")?);
    let token = manager.token(actor, &at.collection, &id, Operation::List).await?;
    let usage = manager.token_usage(actor, Some(&at.collection), &id).await?;
    let idle_at = idle_at(manager, &token).await?;
    let heading = &at.heading().await?;
    let page = TokenPage {
        heading,
        frame: &heading.frame,
        usage: UsagePanel {
            idle_at,
            ..UsagePanel::new(&manager.config, usage, &token.scopes, token.limit.as_ref())
        },
        places: BoardNames::of_chosen(&at.person, token.owner.chosen_boards()).await?,
        row: Row::of(token),
        may_mint: at.may(Operation::Mint).await?,
        may_revoke: at.may(Operation::Revoke).await?,
    };
    Ok(render(StatusCode::OK, &page))
}
