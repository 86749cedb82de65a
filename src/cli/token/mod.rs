//! `tollgate token`: minting, importing, rotating and revoking.

mod create;
mod import;
mod lists;

use create::Create;
use lists::OwnerFilter;
pub use lists::{AuditArguments, audit, every_page, minute};

use super::output::printable;
use crate::cli::context::{Context, Result, token_id};
use crate::directory::RecordId;
use crate::endpoints::TokenRecord;
use crate::manage::{Actor, Field, ManageError, Minted};
use crate::time::Span;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Mint a token, and print its secret
    Create(Box<Create>),
    /// Take over keys that the app issued, from CSV or JSON
    Import(import::Import),
    /// List tokens, newest first
    List {
        #[command(flatten)]
        owner: OwnerFilter,
        /// Only working tokens that have gone unused for this long, such as 30d
        #[arg(long, value_name = "TIME")]
        unused_for: Option<Span>,
    },
    /// Revoke a token. When this returns, no gateway admits it
    Revoke {
        /// The id that `token list` shows
        #[arg(value_parser = token_id)]
        id: RecordId,
    },
    /// Replace a token with a new one, and print its secret
    Rotate {
        /// The id that `token list` shows
        #[arg(value_parser = token_id)]
        id: RecordId,
        /// How long the old token goes on working, such as 1h
        #[arg(long, value_name = "TIME", default_value = "0s")]
        overlap: Span,
    },
}

pub async fn run(context: &Context, command: Command) -> Result<()> {
    match command {
        Command::Create(create) => {
            let mint = create.into_mint()?;
            show_secret(context, context.manager().await?.mint(&Actor::Operator, mint).await)
        }
        Command::Import(arguments) => import::run(context, arguments).await,
        Command::List { owner, unused_for } => lists::list(context, owner, unused_for).await,
        Command::Revoke { id } => {
            let manager = context.manager().await?;
            let token = manager.revoke(&Actor::Operator, None, &id).await.map_err(in_flags)?;
            let text = printable(format!("Revoked {} ({})", token.id, token.name));
            Ok(context.output.either(&TokenRecord::from(token), || text)?)
        }
        Command::Rotate { id, overlap } => {
            let manager = context.manager().await?;
            show_secret(context, manager.rotate(&Actor::Operator, None, &id, overlap.0).await)
        }
    }
}

/// Names the flag where the APIs would name a field.
fn in_flags(error: ManageError) -> String {
    let (field, message) = match error {
        ManageError::Invalid { field, message } => (field, message),
        ManageError::NoSuchToken => {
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

fn show_secret(context: &Context, minted: Result<Minted, ManageError>) -> Result<()> {
    let record = TokenRecord::from(minted.map_err(in_flags)?);
    Ok(context.output.either(&record, || record.token.clone().unwrap_or_default())?)
}
