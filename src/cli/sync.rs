//! `tollgate sync`.

use std::process::ExitCode;

use super::apply::summary;
use super::context::{Context, Result};
use super::output::{printable, tell};
use crate::sync::RunOptions;

#[derive(clap::Args)]
pub struct Arguments {
    /// Show what would change, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Also make the deletions that are held back for being so many
    #[arg(long)]
    force: bool,
}

/// Exits with 1 if a row is bad or a deletion is held back, though the rest is applied.
pub async fn run(context: &Context, Arguments { dry_run, force }: Arguments) -> Result {
    let manager = context.manager().await?;
    let Some(settings) = &manager.config.sync else {
        let file = context.config_file.display();
        return Err(format!("{file} has no [sync] table; add one with a url and a query").into());
    };
    manager.store.check_writable()?;
    let options = RunOptions { dry_run, force, confirm: true };
    let report = crate::sync::run(&manager, settings, options).await?;
    let mut json = serde_json::to_value(&report)?;
    json["dryRun"] = dry_run.into();
    context.output.either(&json, || summary(&report.applied, dry_run))?;
    for problem in report.problems() {
        tell(format_args!("error: {}", printable(problem)));
    }
    Ok(if report.is_whole() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
