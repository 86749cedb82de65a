//! `tollgate token` and `tollgate audit`.

use std::str::FromStr;

use super::output::{printable, table};
use super::{Context, Result, wrong_usage};
use crate::access::Wanted;
use crate::api::{AuditRecord, List, TokenRecord};
use crate::directory::{BoardId, OrganizationId, RecordId, UserId};
use crate::limit::Limit;
use crate::manage::{Actor, Expiry, Field, ManageError, Mint, Minted};
use crate::store::{Holder, Page, Paging, TokenFilter};
use crate::textual::Invalid;
use crate::time::{Span, Timestamp};
use crate::token::{Addresses, Kind, Network, Scope};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Mint a token, and print its secret
    Create(Box<Create>),
    /// List tokens, newest first
    List {
        #[command(flatten)]
        whose: Whose,
        /// Only working tokens that have gone unused for this long, such as 30d
        #[arg(long, value_name = "TIME")]
        unused_for: Option<Span>,
    },
    /// Revoke a token. When this returns, no gateway admits it
    Revoke {
        /// The id that `token list` shows
        id: RecordId,
    },
    /// Replace a token with a new one, and print its secret
    Rotate {
        /// The id that `token list` shows
        id: RecordId,
        /// How long the old token goes on working, such as 1h
        #[arg(long, value_name = "TIME", default_value = "0s")]
        overlap: Span,
    },
}

#[derive(clap::Args)]
pub struct Create {
    /// pat (personal), bat (board), eat (enterprise) or service
    #[arg(long)]
    kind: Kind,
    /// What the token is for
    #[arg(long)]
    name: String,
    /// The owner of a pat
    #[arg(long, value_name = "ID")]
    user: Option<UserId>,
    /// The board of a bat; or, repeated, the chosen boards of an eat
    #[arg(long, value_name = "ID")]
    board: Vec<BoardId>,
    /// The owner of an eat
    #[arg(long, value_name = "ID")]
    organization: Option<OrganizationId>,
    /// read_only, read_write, full_access or one of your own
    #[arg(long, conflicts_with = "scope")]
    preset: Option<String>,
    /// A scope to grant; repeat it for more
    #[arg(long)]
    scope: Vec<Scope>,
    /// How long it lasts, or "never"
    #[arg(long, value_name = "TIME", default_value = "90d")]
    expires: Expiry,
    /// An address or range that may use it; repeat it for more
    #[arg(long, value_name = "CIDR", value_delimiter = ',')]
    allow: Vec<Network>,
    /// Its own rate limit, such as 60/1m or "20/1s,10000/1d" or off
    #[arg(long, value_name = "LIMIT")]
    rate_limit: Vec<String>,
}

#[derive(clap::Args)]
#[group(multiple = false)]
pub struct Whose {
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

impl Whose {
    fn holder(self) -> Option<Holder> {
        self.user
            .map(Holder::User)
            .or(self.board.map(Holder::Board))
            .or(self.organization.map(Holder::Organization))
    }
}

impl FromStr for Expiry {
    type Err = Invalid;

    fn from_str(text: &str) -> std::result::Result<Self, Invalid> {
        if text.trim().eq_ignore_ascii_case("never") {
            Ok(Self::Never)
        } else {
            text.parse().map(|Span(length)| Self::After(length))
        }
    }
}

impl Create {
    fn into_mint(self) -> Result<Mint> {
        let (holder, boards) = match (self.kind, self.user, &self.board[..], self.organization) {
            (Kind::Personal, Some(user), [], None) => (Holder::User(user), None),
            (Kind::Board, None, [board], None) => (Holder::Board(board.clone()), None),
            (Kind::Enterprise, None, [], Some(id)) => (Holder::Organization(id), None),
            (Kind::Enterprise, None, boards, Some(id)) => {
                (Holder::Organization(id), Some(boards.to_vec()))
            }
            (Kind::Service, None, [], None) => (Holder::Services, None),
            (Kind::Personal, ..) => {
                return Err(wrong_usage(
                    "--kind pat takes --user, and no --board or --organization",
                ));
            }
            (Kind::Board, ..) => {
                return Err(wrong_usage(
                    "--kind bat takes one --board, and no --user or --organization",
                ));
            }
            (Kind::Enterprise, ..) => {
                return Err(wrong_usage(
                    "--kind eat takes --organization, any number of --board, and no --user",
                ));
            }
            (Kind::Service, ..) => {
                return Err(wrong_usage(
                    "--kind service takes no --user, --board or --organization",
                ));
            }
        };
        let wanted = match self.preset {
            Some(preset) => Wanted::Preset(preset),
            None if self.scope.is_empty() => Wanted::Unstated,
            None => Wanted::Scopes(self.scope),
        };
        let limit =
            (!self.rate_limit.is_empty()).then(|| self.rate_limit.join(",").parse::<Limit>());
        let limit =
            limit.transpose().map_err(|error| wrong_usage(&format!("--rate-limit: {error}")))?;
        Ok(Mint {
            expiry: self.expires,
            addresses: Addresses(self.allow),
            boards,
            limit,
            ..Mint::new(holder, self.name, wanted)
        })
    }
}

pub async fn run(context: &Context, command: Command) -> Result<()> {
    match command {
        Command::Create(create) => {
            let mint = create.into_mint()?;
            show_secret(
                context,
                context.manager().await?.mint(&Actor::Operator, mint).await.map_err(in_flags)?,
            )
        }
        Command::List { whose, unused_for } => list(context, whose, unused_for).await,
        Command::Revoke { id } => {
            let token = context
                .manager()
                .await?
                .revoke(&Actor::Operator, None, &id)
                .await
                .map_err(in_flags)?;
            let text = printable(format!("Revoked {} ({})", token.id, token.name));
            Ok(context.output.either(&TokenRecord::from(token), || text)?)
        }
        Command::Rotate { id, overlap } => show_secret(
            context,
            context
                .manager()
                .await?
                .rotate(&Actor::Operator, None, &id, overlap.0)
                .await
                .map_err(in_flags)?,
        ),
    }
}

/// Names the flag where the APIs would name a field.
fn in_flags(error: ManageError) -> String {
    let (field, message) = match error {
        ManageError::Invalid { field, message } => (field, message),
        ManageError::NotFound(message) if message == "Token not found" => {
            return "no token has that id; `tollgate token list` shows the ids".into();
        }
        other => return other.to_string(),
    };
    let flag = match field {
        Field::Name => "--name",
        Field::Preset => "--preset",
        Field::Scopes => "--scope",
        Field::Expiry => "--expires",
        Field::Addresses => "--allow",
        Field::Boards => "--board",
    };
    format!("{flag}: {message}")
}

fn show_secret(context: &Context, minted: Minted) -> Result<()> {
    let record = TokenRecord::from(minted);
    Ok(context.output.either(&record, || record.token.clone().unwrap_or_default())?)
}

async fn list(context: &Context, whose: Whose, unused_for: Option<Span>) -> Result<()> {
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

pub async fn audit(context: &Context, whose: Whose) -> Result<()> {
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
    time.map_or("never".into(), |time| time.to_string().chars().take(16).chain(['Z']).collect())
}
