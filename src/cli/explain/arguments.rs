//! The arguments of `tollgate explain`.

use std::net::IpAddr;

use crate::cli::token_id;
use crate::directory::RecordId;

#[derive(clap::Args)]
#[command(
    after_help = "The token is read from TOLLGATE_TOKEN, or else from stdin. Nothing is spent or changed."
)]
pub struct Arguments {
    /// Such as GET
    pub method: String,
    /// Such as /api/v1/boards/b1
    pub path: String,
    /// Use the stored token with this id, in place of a secret
    #[arg(long, value_name = "ID", value_parser = token_id)]
    pub token_id: Option<RecordId>,
    /// The client's address
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    pub from: IpAddr,
    /// The Host header
    #[arg(long, default_value = "localhost")]
    pub host: String,
    /// The body, for a route that speaks MCP or an endpoint of Tollgate's
    #[arg(long, value_name = "JSON")]
    pub body: Option<String>,
}
