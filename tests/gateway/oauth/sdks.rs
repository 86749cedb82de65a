//! The official MCP SDKs go through the whole flow, with Chromium pressing the buttons.

use super::MCP;
use crate::browsers::at_its_own_address;
use crate::real_apps::{passes, peer};
use crate::rig::{Process, Rig, free_port, jwt};

/// The server is the official one too, and knows nothing of OAuth.
fn connects(script: &str, arguments: &[&str]) {
    let port = free_port();
    let _server =
        Process::listening(peer("mcp_peer.py", &["serve", &port.to_string(), "json"]), port);
    let rig = Rig::sqlite(&format!(
        "{}oauth = {{}}\nupstreams.app.url = 'http://127.0.0.1:{port}'\n{MCP}",
        at_its_own_address()
    ));
    let gateway = rig.serve();
    passes(peer(script, &[&gateway.url(), &jwt("member")]).args(arguments));
}

#[test]
#[ignore = "needs python, node, chromium"]
fn typescript_1() {
    connects("oauth_client.mjs", &["1"]);
}

#[test]
#[ignore = "needs python, node, chromium"]
fn typescript_2() {
    connects("oauth_client.mjs", &["2"]);
}

#[test]
#[ignore = "needs python, node, chromium"]
fn python() {
    connects("oauth_client.py", &[]);
}
