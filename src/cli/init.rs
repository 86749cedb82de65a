//! `tollgate init`.

use std::io::{ErrorKind, Write};
use std::path::PathBuf;

use serde_json::json;

use super::context::{Context, Result};
use super::output::{printable, tell};
use crate::config::{Address, Config};
use crate::input::Document;
use crate::openapi_import::{import, too_many_routes};

const FIRST: &str = include_str!("../../config/first.toml");

#[derive(clap::Args)]
pub struct Arguments {
    /// Where the app listens, such as http://127.0.0.1:3000
    #[arg(long, value_name = "URL")]
    upstream: Address,
    /// Write routes and scopes from this OpenAPI 3 or Swagger 2 document, in JSON or YAML
    #[arg(long, value_name = "FILE")]
    openapi: Option<PathBuf>,
    /// The path parameter that board tokens are pinned on, if the guess is wrong
    #[arg(long, value_name = "NAME", requires = "openapi")]
    board_param: Option<String>,
}

pub fn run(context: &Context, arguments: &Arguments) -> Result<()> {
    let Arguments { upstream, openapi, board_param } = arguments;
    let (path, name) = (&context.config_file, context.config_file.display());
    let scheme = if upstream.tls { "https" } else { "http" };
    let mut text =
        FIRST.replacen("http://127.0.0.1:3000", &format!("{scheme}://{}", upstream.authority), 1);
    let (mut summary, mut notes) = (format!("Wrote {name}"), Vec::new());
    let imported = openapi.as_ref().map(|file| import(file, board_param.as_deref())).transpose()?;
    if let Some((imported, file)) = imported.as_ref().zip(openapi.as_ref()) {
        text.truncate(text.find("[access]").unwrap_or(text.len()));
        text += &imported.toml;
        if text.len() as u64 > Config::MAX_MIB << 20 {
            return Err(too_many_routes(file).into());
        }
        let pinning = match &imported.board_param {
            Some(name) => format!("board tokens are pinned on {{{name}}}"),
            None => "no board parameter found; --board-param names one".into(),
        };
        let plural = if imported.routes == 1 { "" } else { "s" };
        summary += &format!(": {} route{plural}; {pinning}", imported.routes);
        notes.clone_from(&imported.notes);
        let config = Config::parse(Document::new(name.to_string(), text.clone()), "".as_ref())?;
        for (_, taken) in config.endpoints.iter().filter(|(_, path)| {
            config.router.routes().iter().any(|route| route.path.as_str() == path)
        }) {
            notes.push(format!(
                "{taken}: Tollgate answers this path itself, unless [endpoints] moves it"
            ));
        }
    }
    std::fs::File::create_new(path).and_then(|mut file| file.write_all(text.as_bytes())).map_err(
        |error| match error.kind() {
            ErrorKind::AlreadyExists => format!("{name} already exists, and init never overwrites"),
            _ => format!("cannot write {name}: {error}"),
        },
    )?;
    let board_param = imported.and_then(|imported| imported.board_param);
    let report = json!({ "path": path, "boardParam": board_param, "notes": notes });
    context.output.either(&report, || printable(summary))?;
    notes.into_iter().for_each(|note| tell(printable(format!("note: {note}"))));
    tell(
        "Next:\n  tollgate token create --kind pat --user me --name first --preset read_write\n  tollgate serve",
    );
    Ok(())
}
