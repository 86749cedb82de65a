//! `tollgate grant`: the OAuth grants that people have made.

use super::context::{Context, Result, token_id};
use super::output::{printable, table};
use super::token::{every_page, minute};
use crate::directory::{BoardId, RecordId, UserId};
use crate::endpoints::{GrantRecord, List};
use crate::manage::Actor;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List grants, newest first
    List {
        /// Only this user's grants
        #[arg(long, value_name = "ID")]
        user: Option<UserId>,
    },
    /// Revoke a grant. When this returns, no gateway admits its tokens
    Revoke {
        /// The id that `grant list` shows, or that of a workload's token
        #[arg(value_parser = token_id)]
        id: RecordId,
    },
}

pub async fn run(context: &Context, command: Command) -> Result<()> {
    let manager = context.manager().await?;
    match command {
        Command::List { user } => {
            let grants: List<GrantRecord> = every_page(async |paging| {
                manager.grants(&Actor::Operator, user.as_ref(), paging).await
            })
            .await?;
            let header =
                ["ID", "USER", "CLIENT", "STATE", "EXPIRES", "LAST USED", "BOARDS", "SCOPES"];
            Ok(context.output.either(&grants, || table(header, grants.data.iter().map(row)))?)
        }
        Command::Revoke { id } => {
            let grant = GrantRecord::from(manager.revoke_grant(&Actor::Operator, &id).await?);
            Ok(context.output.either(&grant, || {
                printable(format!("Revoked {} ({})", grant.id, grant.client_name))
            })?)
        }
    }
}

fn row(grant: &GrantRecord) -> [String; 8] {
    let boards = grant
        .board_ids
        .as_ref()
        .map_or("all".into(), |ids| Vec::from_iter(ids.iter().map(BoardId::as_str)).join(" "));
    let (user, expires, used) = (
        grant.user_id.as_ref().map_or("", UserId::as_str),
        minute(Some(grant.expires_at)),
        minute(grant.last_used_at),
    );
    [
        grant.id.as_str(),
        user,
        &grant.client_name,
        grant.state.as_str(),
        &expires,
        &used,
        &boards,
        grant.scopes.as_str(),
    ]
    .map(Into::into)
}
