//! `tollgate health` and `tollgate drain`: a probe and a hook, for an image that has no shell.

use std::net::SocketAddr;
use std::time::Duration;

use super::context::{Context, Result};
use crate::config::local_address;

#[derive(clap::Args)]
pub struct Arguments {
    /// Ask whether it is ready for traffic, not only alive
    #[arg(long)]
    ready: bool,
    #[command(flatten)]
    gateway: WhichGateway,
}

#[derive(clap::Args)]
pub struct WhichGateway {
    /// The admin listener, if not the configuration's
    #[arg(long, value_name = "IP:PORT")]
    address: Option<SocketAddr>,
}

impl WhichGateway {
    fn admin_address(self, context: &Context) -> Result<SocketAddr> {
        self.address.map_or_else(|| Ok(context.config()?.server.admin_listen), Ok)
    }
}

pub async fn drain(context: &Context, gateway: WhichGateway) -> Result<()> {
    crate::server::ask_to_drain(gateway.admin_address(context)?).await?;
    Ok(context.output.either(&serde_json::json!({ "draining": true }), || "draining".into())?)
}

pub async fn run(context: &Context, Arguments { ready, gateway }: Arguments) -> Result<()> {
    let address = local_address(gateway.admin_address(context)?);
    let url = format!("http://{address}/{}", if ready { "readyz" } else { "healthz" });
    let client = reqwest::Client::builder().no_proxy().tls_certs_only([]);
    let client = client.timeout(Duration::from_secs(2)).build()?;
    let status =
        client.get(&url).send().await.map_err(|_| format!("{url} does not answer"))?.status();
    if !status.is_success() {
        return Err(format!("{url} answers {status}").into());
    }
    Ok(context.output.either(&serde_json::json!({ "ok": true }), || "ok".into())?)
}
