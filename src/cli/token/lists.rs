//! `tollgate token list` and `tollgate audit`.

use crate::cli::context::{Context, Result};
use crate::cli::output::table;
use crate::directory::{BoardId, OrganizationId, UserId};
use crate::endpoints::{AuditEntry, AuditRecord, EventRecord, List, TokenRecord};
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
    fn collection(self) -> Option<TokenCollection> {
        let user = self.user.map(TokenCollection::User);
        user.or(self.board.map(TokenCollection::Board))
            .or(self.organization.map(TokenCollection::Organization))
    }
}

pub async fn list(
    context: &Context,
    owner: OwnerFilter,
    unused_for: Option<Span>,
    expiring_in: Option<Span>,
) -> Result<()> {
    let manager = context.manager().await?;
    let unused_since = unused_for.map(|Span(length)| Timestamp::now().minus(length));
    let expiring_by = expiring_in.map(|Span(length)| Timestamp::now().plus(length));
    let filter = TokenFilter {
        collection: owner.collection(),
        unused_since,
        expiring_by,
        ..Default::default()
    };
    let tokens: List<TokenRecord> =
        every_page(async |paging| manager.tokens(&Actor::Operator, filter.clone(), paging).await)
            .await?;
    let row = |token: &TokenRecord| {
        let TokenRecord { id, kind, name, owner, hint, state, scopes, .. } = token;
        let (expires, used) = (&minute(token.expires_at), &minute(token.last_used_at));
        let (owner, state, scopes) = (owner.as_str(), state.as_str(), scopes.as_str());
        [id.as_str(), kind.as_str(), name, owner, hint, state, expires, used, scopes]
            .map(Into::into)
    };
    let header = ["ID", "KIND", "NAME", "OWNER", "HINT", "STATE", "EXPIRES", "LAST USED", "SCOPES"];
    Ok(context.output.either(&tokens, || table(header, tokens.data.iter().map(row)))?)
}

#[derive(clap::Args)]
pub struct AuditArguments {
    #[command(flatten)]
    owner: OwnerFilter,
    /// Also list changes to the directory, and sign-ins
    #[arg(long)]
    all: bool,
}

pub async fn audit(context: &Context, AuditArguments { owner, all }: AuditArguments) -> Result<()> {
    let (manager, collection) = (context.manager().await?, owner.collection());
    let events: List<AuditEntry> = every_page(async |paging| {
        manager.any_events(&Actor::Operator, collection.as_ref(), all, paging).await
    })
    .await?;
    let rows = events.data.iter().map(|entry| match entry {
        AuditEntry::Token(event) => token_row(event),
        AuditEntry::Access(event) => access_row(event),
    });
    let header = match all {
        true => ["AT", "ACTION", "ACTOR", "TOKEN", "NAME", "ABOUT", "DETAILS"],
        false => ["AT", "ACTION", "ACTOR", "TOKEN", "NAME", "OWNER", "SCOPES"],
    };
    Ok(context.output.either(&events, || table(header, rows))?)
}

fn token_row(event: &AuditRecord) -> [String; 7] {
    let AuditRecord { at, action, actor, token_id, granted, owner, .. } = event;
    let (at, name, scopes) = (&at.to_string(), &granted.name, &granted.scopes.join(" "));
    [at, &action.to_string(), actor, token_id.as_str(), name, owner.as_str(), scopes]
        .map(Into::into)
}

fn access_row(event: &EventRecord) -> [String; 7] {
    let EventRecord { at, action, source, actor, details, .. } = event;
    let about = [
        event.user_id.as_ref().map(|id| format!("user {id}")),
        event.board_id.as_ref().map(|id| format!("board {id}")),
        event.organization_id.as_ref().map(|id| format!("organization {id}")),
    ];
    let about = Vec::from_iter(about.into_iter().flatten()).join(", ");
    let details = details.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
    let details = Vec::from_iter(details.map(|(key, value)| match value.as_str() {
        Some(text) => format!("{key}={text}"),
        None => format!("{key}={value}"),
    }));
    let actor = format!("{actor} ({source})");
    [at.to_string(), action.to_string(), actor, "-".into(), "-".into(), about, details.join(" ")]
}

pub async fn every_page<T, R: From<T>>(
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

pub fn minute(time: Option<Timestamp>) -> String {
    time.map_or("never".into(), |time| time.format("%FT%RZ"))
}
