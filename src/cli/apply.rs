//! `tollgate apply`.

use std::fmt::Display;
use std::path::PathBuf;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

use super::context::{Context, Result};
use super::output::table;
use crate::directory::DirectoryFile;
use crate::input::{Document, read_stdin};
use crate::manage::{Applied, ApplyOptions, Counts, ManageError};

const MAX_MIB: u64 = 64;

#[derive(clap::Args)]
pub struct Arguments {
    /// A directory file, TOML or JSON, or - for stdin
    file: PathBuf,
    /// Show what would change, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Delete the records that the file does not name, and revoke their tokens
    #[arg(long)]
    prune: bool,
}

pub async fn run(context: &Context, Arguments { file, dry_run, prune }: Arguments) -> Result<()> {
    // It draws only on a terminal, and clears itself when dropped.
    let bar = ProgressBar::new_spinner().with_message("Reading the file");
    bar.enable_steady_tick(Duration::from_millis(100));
    let (name, document) = match file.as_os_str() == "-" {
        true => ("stdin".into(), Document::new("stdin".into(), read_stdin(MAX_MIB)?)),
        false => (file.display().to_string(), Document::read(&file, MAX_MIB)?),
    };
    let read: DirectoryFile = document.toml_or_json()?;
    drop(document);
    if prune && read.is_empty() {
        let fix = "to delete everything, have it say `users = []`";
        return Err(format!("{name} lists nothing; {fix}").into());
    }
    let (directory, manager) = (read.into_directory(), context.manager().await?);
    bar.set_style(ProgressStyle::default_bar());
    bar.set_length(directory.size() as u64);
    let progress = &|done| bar.inc(done as u64);
    let options = ApplyOptions { dry_run, prune, progress, ..Default::default() };
    let applied = manager.apply(directory, options).await;
    bar.finish_and_clear();
    let applied = applied.map_err(|error| match error {
        ManageError::Inconsistent(message) => format!("{name}: {message}"),
        other => other.to_string(),
    })?;
    let mut report = serde_json::to_value(&applied)?;
    report["dryRun"] = dry_run.into();
    Ok(context.output.either(&report, || summary(&applied, dry_run))?)
}

pub(super) fn summary(applied: &Applied, dry_run: bool) -> String {
    let row = |(what, Counts { created, updated, unchanged, deleted }): (&str, Counts)| {
        [&what as &dyn Display, &created, &updated, &unchanged, &deleted].map(ToString::to_string)
    };
    let mut text =
        table(["", "CREATED", "UPDATED", "UNCHANGED", "DELETED"], applied.by_kind().map(row));
    if applied.tokens_revoked > 0 {
        text += &format!("\nTokens revoked: {}", applied.tokens_revoked);
    }
    if dry_run {
        text += "\nThis was a dry run: nothing was changed.";
    }
    text
}
