//! `tollgate apply`.

use std::path::PathBuf;

use indicatif::ProgressBar;

use super::output::table;
use super::{Context, Result};
use crate::directory::Listing;
use crate::input::Document;
use crate::manage::{ApplyOptions, ManageError, Tally};

const MOST_MIB: u64 = 64;

#[derive(clap::Args)]
pub struct Arguments {
    /// A directory file, TOML or JSON
    file: PathBuf,
    /// Show what would change, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Delete the records that the file does not name, and revoke their tokens
    #[arg(long)]
    prune: bool,
}

pub async fn run(context: &Context, Arguments { file, dry_run, prune }: Arguments) -> Result<()> {
    let document = Document::read(&file, MOST_MIB)?;
    // An export that failed leaves an empty file, which would otherwise delete everyone.
    if prune && document.is_blank() {
        return Err(format!(
            "{} is empty; to delete everything, have it say `users = []`",
            file.display()
        )
        .into());
    }
    let listing = document.toml_or_json::<Listing>()?.whole();
    let manager = context.manager().await?;
    // It draws only on a terminal.
    let bar = ProgressBar::new(listing.size() as u64);
    let applied = manager
        .apply(listing, ApplyOptions { dry_run, prune, progress: &|done| bar.inc(done as u64) })
        .await;
    bar.finish_and_clear();
    let applied = applied.map_err(|error| match error {
        ManageError::Inconsistent(message) => format!("{}: {message}", file.display()),
        other => other.to_string(),
    })?;
    let mut report = serde_json::to_value(&applied)?;
    report["dryRun"] = dry_run.into();
    let row = |(what, Tally { created, updated, unchanged, deleted }): (&str, Tally)| {
        [
            what.to_owned(),
            created.to_string(),
            updated.to_string(),
            unchanged.to_string(),
            deleted.to_string(),
        ]
    };
    let tallies = [
        ("users", applied.users),
        ("organizations", applied.organizations),
        ("boards", applied.boards),
        ("memberships", applied.memberships),
    ];
    let mut text = table(["", "CREATED", "UPDATED", "UNCHANGED", "DELETED"], tallies.map(row));
    if applied.tokens_revoked > 0 {
        text += &format!("\nTokens revoked: {}", applied.tokens_revoked);
    }
    if dry_run {
        text += "\nThis was a dry run: nothing was changed.";
    }
    Ok(context.output.either(&report, || text)?)
}
