//! `tollgate init`.

use std::io::{ErrorKind, Write};
use std::path::PathBuf;

use serde_json::json;

use super::context::{Context, Result};
use super::output::{printable, tell};
use crate::config::{Config, UpstreamUrl};
use crate::input::Document;
use crate::openapi_import::{Imported, import, too_many_routes};

const FIRST: &str = include_str!("../../config/first.toml");

#[derive(clap::Args)]
pub struct Arguments {
    /// Where the app listens, such as http://127.0.0.1:3000
    #[arg(long, value_name = "URL")]
    upstream: UpstreamUrl,
    /// Write routes and scopes from this OpenAPI 3 or Swagger 2 document, in JSON or YAML
    #[arg(long, value_name = "FILE")]
    openapi: Option<PathBuf>,
    /// The parameter that names a board, in paths, queries, headers and bodies; repeat it for a pin such as owner/repo
    #[arg(long, value_name = "NAME", requires = "openapi")]
    board_param: Vec<String>,
    /// Make public the operations that the document says need no credential
    #[arg(long, requires = "openapi")]
    allow_public: bool,
}

pub fn run(context: &Context, arguments: &Arguments) -> Result<()> {
    let Arguments { upstream, openapi, board_param, allow_public } = arguments;
    let (path, name) = (&context.config_file, context.config_file.display());
    let mut text = FIRST.replacen(
        r#""http://127.0.0.1:3000""#,
        &toml::Value::from(upstream.to_string()).to_string(),
        1,
    );
    let (mut summary, mut notes) = (printable(format!("Wrote {name}")), Vec::new());
    let imported =
        openapi.as_ref().map(|file| import(file, board_param, *allow_public)).transpose()?;
    if let Some((imported, file)) = imported.as_ref().zip(openapi.as_ref()) {
        text.truncate(text.find("[access]").unwrap_or(text.len()));
        text += &imported.toml;
        if text.len() as u64 > Config::MAX_MIB << 20 {
            return Err(too_many_routes(file).into());
        }
        summary += &summarize(imported, *allow_public);
        notes.clone_from(&imported.notes);
        notes.extend(imported.left_out.iter().map(|path| format!("left out {path}")));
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
    let mut report = json!({ "path": path, "boardParam": null, "notes": notes });
    if let Some(Imported {
        board_params,
        pinned,
        public,
        left_out,
        reachable,
        may_need_lookup,
        ..
    }) = &imported
    {
        (report["reachable"], report["mayNeedLookup"]) = (json!(reachable), json!(may_need_lookup));
        report["boardParam"] =
            if board_params.len() > 1 { json!(board_params) } else { json!(board_params.first()) };
        (report["pinned"], report["public"], report["leftOut"]) =
            (json!(pinned), json!(public), json!(left_out));
    }
    notes.into_iter().for_each(|note| tell(printable(format!("note: {note}"))));
    context.output.either(&report, || summary)?;
    tell(
        "Next:\n  tollgate token create --kind pat --user me --name first --preset read_write\n  tollgate serve",
    );
    Ok(())
}

fn summarize(imported: &Imported, allow_public: bool) -> String {
    let Imported { routes, board_params, pinned, public, kept_closed, left_out, .. } = imported;
    let count = |number: usize, noun: &str| {
        format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
    };
    let pinning =
        match Vec::from_iter(board_params.iter().map(|name| format!("{{{name}}}"))).join("/") {
            names if names.is_empty() => {
                "nothing: no board parameter found; --board-param names one".into()
            }
            names => format!("{}; board tokens are pinned on {names}", count(*pinned, "route")),
        };
    let mut open = match public.len() {
        0 => "nothing".into(),
        1..=5 => public.join(", "),
        all => format!("{} and {} more", public[..5].join(", "), all - 5),
    };
    if *kept_closed > 0 {
        let why = if allow_public {
            "a route would open more than the document does"
        } else {
            "--allow-public opens them"
        };
        open += &format!(
            "; {} that the document opens will need a token ({why})",
            count(*kept_closed, "operation")
        );
    }
    let missing = if left_out.is_empty() {
        "nothing".into()
    } else {
        format!("{}, named above", count(left_out.len(), "path"))
    };
    let lines = [
        format!(": {}", count(*routes, "route")),
        format!("Pinned:   {pinning}"),
        format!("Open:     {open}"),
        format!("Left out: {missing}"),
        format!(
            "Reach:    a board token can reach {} of {}",
            imported.reachable,
            count(imported.operations, "operation")
        ),
    ];
    let unchecked = &imported.may_need_lookup;
    let heading = format!(
        "Lookups:  an id is not checked, and may need a lookup, in {}:",
        count(unchecked.len(), "operation")
    );
    let more = (unchecked.len() > 20)
        .then(|| format!("  and {} more, which --json lists", unchecked.len() - 20));
    let listed = unchecked.iter().take(20).map(|line| format!("  {line}")).chain(more);
    let lines = lines.into_iter().chain((!unchecked.is_empty()).then_some(heading)).chain(listed);
    Vec::from_iter(lines.map(printable)).join("\n")
}
