//! `tollgate token`: minting, importing, rotating and revoking.

mod create;
mod import;
mod lists;

use create::Create;
use lists::OwnerFilter;
pub use lists::{AuditArguments, audit, every_page, minute};

use super::output::{printable, table};
use crate::cli::context::{Context, Result, token_id};
use crate::directory::RecordId;
use crate::endpoints::{TokenRecord, UsageRecord};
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
        /// Only working tokens that expire within this time, such as 7d
        #[arg(long, value_name = "TIME")]
        expiring_in: Option<Span>,
    },
    /// Show a token's or a grant's requests by day, the scopes that they needed, and its quotas
    Usage {
        /// The id that `token list` or `grant list` shows
        #[arg(value_parser = token_id)]
        id: RecordId,
    },
    /// Revoke a token. When this returns, no gateway admits it
    Revoke {
        /// The id that `token list` shows, or - to read secrets from stdin, one on each line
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
        Command::List { owner, unused_for, expiring_in } => {
            lists::list(context, owner, unused_for, expiring_in).await
        }
        Command::Usage { id } => usage(context, &id).await,
        Command::Revoke { id } if id.as_str() == "-" => revoke_found(context).await,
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

async fn revoke_found(context: &Context) -> Result<()> {
    let (text, manager) = (crate::input::read_stdin(16)?, context.manager().await?);
    let secrets = Vec::from_iter(text.split_whitespace());
    if secrets.is_empty() {
        return Err("stdin holds no secret".into());
    }
    let imported = secrets
        .iter()
        .flat_map(|secret| manager.config.import_digests(&manager.keyring, secret))
        .collect();
    let found = manager.revoke_found(&secrets, imported).await?;
    let lines = found.tokens.iter().map(|it| printable(format!("Revoked {} ({})", it.id, it.name)));
    let lines = Vec::from_iter(
        lines.chain(found.grants.iter().map(|id| format!("Revoked the grant {id}"))),
    );
    let tokens = Vec::from_iter(found.tokens.into_iter().map(TokenRecord::from));
    Ok(context.output.either(
        &serde_json::json!({ "tokens": tokens, "grants": found.grants }),
        || match lines.is_empty() {
            true => "None of these is the secret of a token that was not revoked yet".into(),
            false => lines.join("\n"),
        },
    )?)
}

async fn usage(context: &Context, id: &RecordId) -> Result<()> {
    let manager = context.manager().await?;
    let history = match manager.grant_usage(&Actor::Operator, id).await {
        Err(ManageError::NotFound(_)) => manager.token_usage(&Actor::Operator, None, id).await,
        of_grant => of_grant,
    };
    let usage = UsageRecord::from(history.map_err(in_flags)?);
    let rows = usage.data.iter().map(|it| {
        [
            it.day.to_string(),
            it.counts.allowed.to_string(),
            it.counts.refused.to_string(),
            it.counts.limited.to_string(),
        ]
    });
    let scopes =
        Some(usage.scopes_used.as_str()).filter(|scopes| !scopes.is_empty()).unwrap_or("none");
    let quotas = usage.quotas.iter().map(|it| {
        [it.quota().to_string(), it.of.to_string(), it.used.to_string(), minute(it.resets_at)]
    });
    let quotas = match usage.quotas.is_empty() {
        true => String::new(),
        false => format!("\n\n{}", table(["QUOTA", "OF", "USED", "RESETS"], quotas)),
    };
    Ok(context.output.either(&usage, || {
        format!(
            "{}\nScopes used: {scopes}{quotas}",
            table(["DAY", "ALLOWED", "REFUSED", "LIMITED"], rows)
        )
    })?)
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
