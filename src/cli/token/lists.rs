//! `tollgate token list` and `tollgate audit`.

use crate::cli::output::table;
use crate::cli::{Context, Result};
use crate::directory::{BoardId, OrganizationId, UserId};
use crate::endpoints::{AuditRecord, List, TokenRecord};
use crate::manage::{Actor, ManageError};
use crate::store::{Page, Paging, TokenCollection, TokenFilter};
use crate::time::{Span, Timestamp};

#[derive(clap::Args)]
#[group(multiple = false)]
pub struct OwnerFilter {
    /// Only this user's tokens
    #[arg(long, value_name = "ID")]
    user: Option<UserId>,
    /// Only this board's tokens
    #[arg(long, value_name = "ID")]
    board: Option<BoardId>,
    /// Only this organization's tokens
    #[arg(long, value_name = "ID")]
    organization: Option<OrganizationId>,
}

impl OwnerFilter {
    fn holder(self) -> Option<TokenCollection> {
        self.user
            .map(TokenCollection::User)
            .or(self.board.map(TokenCollection::Board))
            .or(self.organization.map(TokenCollection::Organization))
    }
}

pub async fn list(context: &Context, whose: OwnerFilter, unused_for: Option<Span>) -> Result<()> {
    let manager = context.manager().await?;
    let unused_since = unused_for.map(|Span(length)| Timestamp::now().minus(length));
    let filter = TokenFilter { holder: whose.holder(), unused_since, ..Default::default() };
    let tokens: List<TokenRecord> =
        every_page(async |paging| manager.tokens(&Actor::Operator, filter.clone(), paging).await)
            .await?;
    let row = |token: &TokenRecord| {
        let (id, kind, owner, state) = (
            token.id.to_string(),
            token.kind.to_string(),
            token.owner.as_str().into(),
            token.state.to_string(),
        );
        let (expires, used) = (minute(token.expires_at), minute(token.last_used_at));
        [
            id,
            kind,
            token.name.clone(),
            owner,
            token.hint.clone(),
            state,
            expires,
            used,
            token.scopes.as_str().into(),
        ]
    };
    let header = ["ID", "KIND", "NAME", "OWNER", "HINT", "STATE", "EXPIRES", "LAST USED", "SCOPES"];
    Ok(context.output.either(&tokens, || table(header, tokens.data.iter().map(row)))?)
}

pub async fn audit(context: &Context, whose: OwnerFilter) -> Result<()> {
    let (manager, holder) = (context.manager().await?, whose.holder());
    let events: List<AuditRecord> =
        every_page(async |paging| manager.audit(&Actor::Operator, holder.as_ref(), paging).await)
            .await?;
    let row = |event: &AuditRecord| {
        let (at, action, token) =
            (event.at.to_string(), event.action.to_string(), event.token_id.to_string());
        [
            at,
            action,
            event.actor.clone(),
            token,
            event.granted.name.clone(),
            event.owner.as_str().into(),
            event.granted.scopes.join(" "),
        ]
    };
    let header = ["AT", "ACTION", "ACTOR", "TOKEN", "NAME", "OWNER", "SCOPES"];
    Ok(context.output.either(&events, || table(header, events.data.iter().map(row)))?)
}

async fn every_page<T, R: From<T>>(
    fetch: impl AsyncFn(&Paging) -> std::result::Result<Page<T>, ManageError>,
) -> Result<List<R>> {
    let (mut data, mut paging) = (Vec::new(), Paging { cursor: None, limit: 5000 });
    loop {
        let page = fetch(&paging).await?;
        data.extend(page.items.into_iter().map(R::from));
        paging.cursor = page.next;
        if paging.cursor.is_none() {
            return Ok(List { data, next_cursor: None });
        }
    }
}

fn minute(time: Option<Timestamp>) -> String {
    time.map_or("never".into(), |time| time.format("%FT%RZ"))
}
