//! The page of one token, and the part of it that a grant's page has too.

use askama::Template;
use http::StatusCode;

use super::chart::Chart;
use super::collection::{Collection, Heading};
use super::list::Row;
use super::page::{Frame, render};
use super::person::Person;
use super::refusal::Result;
use crate::config::Config;
use crate::limit::Limit;
use crate::manage::Operation;
use crate::policy::Principal;
use crate::store::{Lookup, USAGE_DAYS, UsageHistory};
use crate::time::Span;
use crate::token::Scopes;

#[derive(Template)]
#[template(path = "token.html")]
struct TokenPage<'a> {
    heading: &'a Heading,
    frame: &'a Frame,
    row: Row,
    usage: UsagePanel,
    may_mint: bool,
    may_revoke: bool,
}

pub struct UsagePanel {
    pub chart: Chart,
    pub limit: String,
    pub owner_limit: Option<String>,
    /// The scopes that it holds and has not needed.
    pub unused: Scopes,
    pub days_kept: u32,
}

impl UsagePanel {
    /// `owner` is `None` for a credential that counts toward nobody.
    pub fn new(
        config: &Config,
        history: &UsageHistory,
        held: &Scopes,
        own_limit: Option<&Limit>,
        owner: Option<&Principal>,
    ) -> Self {
        let owner_limit = owner.map(|owner| owner.plan().unwrap_or(&config.rate_limit.owner));
        Self {
            chart: Chart::of(Some(history)),
            limit: in_words(own_limit.unwrap_or(&config.rate_limit.default)),
            owner_limit: owner_limit.filter(|limit| !limit.is_off()).map(in_words),
            unused: held.filter(|scope| !history.scopes.contains(scope)),
            days_kept: USAGE_DAYS,
        }
    }
}

fn in_words(limit: &Limit) -> String {
    let quotas = limit.quotas().iter().map(|quota| {
        let period = match quota.period.as_millis() {
            1000 => "a second".into(),
            60_000 => "a minute".into(),
            3_600_000 => "an hour".into(),
            86_400_000 => "a day".into(),
            _ => format!("in {}", Span(quota.period)),
        };
        format!("{} {period}", quota.count)
    });
    if limit.is_off() { "None".into() } else { Vec::from_iter(quotas).join(", and ") }
}

pub async fn show(at: Collection) -> Result {
    let (Person { manager, actor, .. }, id) = (&at.person, at.ids.get("id")?);
    let token = manager.token(actor, &at.collection, &id, Operation::List).await?;
    let history = manager.token_usage(actor, Some(&at.collection), &id).await?;
    let principal = manager.store.read().await?.token_principal(Lookup::Id(&id)).await?;
    let owner = principal.as_ref().filter(|principal| principal.owner().is_some());
    let heading = &at.heading().await?;
    let page = TokenPage {
        heading,
        frame: &heading.frame,
        usage: UsagePanel::new(
            &manager.config,
            &history,
            &token.scopes,
            token.limit.as_ref(),
            owner,
        ),
        row: Row::of(token),
        may_mint: at.may(Operation::Mint).await?,
        may_revoke: at.may(Operation::Revoke).await?,
    };
    Ok(render(StatusCode::OK, &page))
}
