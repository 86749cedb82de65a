//! `tollgate recipe`.

use std::net::SocketAddr;

use serde_json::json;

use super::context::{Context, Result};
use super::output::tell;
use crate::recipe;

#[derive(clap::Args)]
pub struct Arguments {
    /// Where the proxy listens for clients
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:8000")]
    listen: SocketAddr,
    /// The app behind the proxy, if it is not the upstream's url
    #[arg(long, value_name = "URL")]
    app: Option<String>,
}

pub fn run(context: &Context, arguments: Arguments) -> Result<()> {
    let config = context.config()?;
    // clap would repeat a URL that it refuses, with any password in it.
    let app = arguments.app.map(|url| url.parse()).transpose()?;
    let (proxy, text) = recipe::write(&config, arguments.listen, app)?;
    config.warnings.iter().for_each(|warning| tell(format_args!("warning: {warning}")));
    if config.server.trusted_proxies.is_empty() {
        tell(
            "note: add the proxy to server.trusted_proxies, or Tollgate's own endpoints take it for the client",
        );
    }
    if !config.server.public_url_is_set {
        tell("note: set server.public_url to the proxy's address, for links and the origin check");
    }
    Ok(context.output.either(&json!({ "proxy": proxy, "recipe": text }), || text.clone())?)
}
