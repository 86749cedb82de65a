//! `tollgate gateway`: the gateways that hold a lease.

use std::time::Duration;

use serde_json::{Value, json};

use super::context::{Context, Result};
use super::output::{table, tell};
use crate::store::LeaseHolder;
use crate::time::{Span, millis};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the gateways that hold a lease, and those that a change would wait for
    List,
}

pub async fn run(context: &Context, Command::List: Command) -> Result<()> {
    let manager = context.manager().await?;
    if !manager.store.is_postgres() {
        tell("note: on SQLite gateways hold no lease, and a change waits for none");
    } else if manager.store.is_read_only() {
        tell("note: with the serving role, a dead gateway shows only once it has missed a change");
    }
    // Behind a pooler, a gateway that is well hears of a change only at its next poll.
    let poll = manager.config.store.poll_interval.min(Duration::from_secs(10));
    let holders = manager.store.lease_holders(poll + Duration::from_secs(1)).await?;
    let report = json!({ "data": Vec::from_iter(holders.iter().map(as_json)) });
    let header = ["ID", "HOST", "VERSION", "ROLE", "LEASE", "A CHANGE"];
    Ok(context.output.either(&report, || table(header, holders.iter().map(row)))?)
}

fn role(holder: &LeaseHolder) -> Option<&'static str> {
    holder.is_read_only.map(|is_read_only| if is_read_only { "serving" } else { "full" })
}

/// The id is text, as in the log: it is too large for a JavaScript number.
fn as_json(holder: &LeaseHolder) -> Value {
    json!({
        "id": holder.id.to_string(),
        "host": holder.host,
        "version": holder.version,
        "role": role(holder),
        "leaseMs": millis(holder.lease),
        "waitedFor": holder.is_behind,
    })
}

fn row(holder: &LeaseHolder) -> [String; 6] {
    let known = |text: Option<&str>| text.unwrap_or("-").to_owned();
    let lease = Span(holder.lease);
    [
        holder.id.to_string(),
        known(holder.host.as_deref()),
        known(holder.version.as_deref()),
        known(role(holder)),
        lease.to_string(),
        if holder.is_behind { format!("waits up to {lease}") } else { "is confirmed".into() },
    ]
}
