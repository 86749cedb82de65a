//! `tollgate migrate`.

use serde_json::json;

use super::context::{Context, Result};
use super::output::{printable, tell};
use crate::manage::rename_store;
use crate::store::Location;

#[derive(clap::Args)]
pub struct Arguments {
    /// Give this Postgres role just what a gateway needs to serve
    #[arg(long, value_name = "ROLE")]
    grant: Option<String>,
    /// Record the configuration's store.app in place of the one that the store has
    #[arg(long)]
    rename: bool,
}

pub async fn run(context: &Context, Arguments { grant, rename }: Arguments) -> Result<()> {
    let config = context.config()?;
    if grant.is_some() && matches!(config.store.location, Location::Sqlite(_)) {
        return Err("--grant needs a store on Postgres; SQLite has no roles".into());
    }
    if rename && config.store.app.is_none() {
        return Err("--rename needs the new name as store.app in the configuration".into());
    }
    let manager = context.connect(config).await?;
    if let Some(app) = manager.config.store.app.as_ref().filter(|_| rename) {
        rename_store(&manager.store, &manager.keyring, app).await?;
    }
    let store = context.prepare(manager).await?.store;
    store.check_writable()?;
    if let Some(role) = &grant
        && let Some(warning) = store.grant_serving(role).await?
    {
        tell(format_args!("warning: {warning}"));
    }
    let app = store.read().await?.app().await?;
    let report = json!({ "store": store.location().to_string(), "app": app, "granted": grant });
    Ok(context.output.either(&report, || {
        let lines = [
            Some(format!("The store at {} is current.", store.location())),
            app.map(|app| format!("It belongs to the app {app:?}.")),
            grant.map(|role| format!("The role {role:?} may serve, and no more.")),
        ];
        Vec::from_iter(lines.into_iter().flatten().map(printable)).join("\n")
    })?)
}
