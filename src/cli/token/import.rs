//! `tollgate token import`.

use std::path::PathBuf;

use super::create::kinds;
use crate::cli::context::{Context, Result};
use crate::cli::output::{printable, tell};
use crate::config::{Config, ImportFormat};
use crate::input::read_bytes;
use crate::manage::import::{Defaults, ImportError, ImportOptions, Imported, KeyFile, Problems};
use crate::token::Kind;

#[derive(clap::Args)]
pub struct Import {
    /// CSV with a header line, or a JSON list, of up to 64 MiB and 250,000 keys
    file: PathBuf,
    /// The shape of its keys: the NAME of an [imports.NAME] table
    #[arg(long, value_name = "NAME")]
    format: String,
    /// The kind of each key whose row names none
    #[arg(long, ignore_case = true, value_parser = kinds())]
    kind: Option<Kind>,
    /// The preset of each key whose row has no scopes or preset
    #[arg(long)]
    preset: Option<String>,
    /// A column that the import does not know, and that limits no key; repeat it for each
    #[arg(long, value_name = "NAME")]
    ignore_column: Vec<String>,
    /// Check the file and count its keys, but store nothing
    #[arg(long)]
    dry_run: bool,
    /// Go on although keys that were revoked under a dropped master key cannot be recognised
    #[arg(long)]
    force: bool,
}

pub async fn run(context: &Context, arguments: Import) -> Result<()> {
    let Import { file: path, format, kind, preset, ignore_column, dry_run, force } = arguments;
    let manager = context.manager().await?;
    let format = find_format(&manager.config, &format)?;
    let in_file = |problems: Problems| {
        let lines = problems.to_string().replace('\n', "\n  ");
        format!("nothing was imported from {}:\n  {lines}", path.display())
    };
    let file = KeyFile::parse(
        &read_bytes(&path, KeyFile::MAX_MIB)?,
        format,
        &Defaults { kind, preset, ignored_columns: ignore_column },
    )
    .map_err(in_file)?;
    file.notes.iter().for_each(|note| tell(printable(format!("note: {note}"))));
    let outcome = manager.import(format, file, ImportOptions { dry_run, force }).await;
    let counts = outcome.map_err(|error| match error {
        ImportError::File(problems) => in_file(problems),
        other => other.to_string(),
    })?;
    Ok(context.output.either(&counts, || summary(&counts, dry_run))?)
}

fn find_format<'a>(config: &'a Config, name: &str) -> Result<&'a ImportFormat, String> {
    config.imports.iter().find(|format| format.name == name.trim()).ok_or_else(|| {
        let known = Vec::from_iter(config.imports.iter().map(|format| format.name.as_str()));
        match known[..] {
            [] => "--format: the configuration has no [imports.NAME] table; add one".into(),
            _ => {
                format!("--format: the configuration has no such import; use {}", known.join(", "))
            }
        }
    })
}

fn summary(&Imported { imported, expired, skipped }: &Imported, dry_run: bool) -> String {
    let verb = if dry_run { "Would import" } else { "Imported" };
    let keys = if imported == 1 { "key" } else { "keys" };
    let expired = if expired > 0 { format!(" ({expired} expired)") } else { String::new() };
    format!("{verb} {imported} {keys}{expired}; skipped {skipped} already known")
}
