//! `tollgate init`.

use std::io::{ErrorKind, Write};

use serde_json::json;

use super::output::tell;
use super::{Context, Result};
use crate::config::Address;

const FIRST: &str = include_str!("../../config/first.toml");

#[derive(clap::Args)]
pub struct Arguments {
    /// Where the app listens, such as http://127.0.0.1:3000
    #[arg(long, value_name = "URL")]
    upstream: Address,
}

pub fn run(context: &Context, arguments: &Arguments) -> Result<()> {
    let (path, name) = (&context.config_file, context.config_file.display());
    let scheme = if arguments.upstream.tls { "https" } else { "http" };
    let text = FIRST.replacen(
        "http://127.0.0.1:3000",
        &format!("{scheme}://{}", arguments.upstream.authority),
        1,
    );
    std::fs::File::create_new(path).and_then(|mut file| file.write_all(text.as_bytes())).map_err(
        |error| match error.kind() {
            ErrorKind::AlreadyExists => format!("{name} already exists, and init never overwrites"),
            _ => format!("cannot write {name}: {error}"),
        },
    )?;
    context.output.either(&json!({ "path": path }), || format!("Wrote {name}"))?;
    tell(
        "Next:\n  tollgate token create --kind pat --user me --name first --preset read_write\n  tollgate serve",
    );
    Ok(())
}
