//! The gateway as an OAuth authorization server.

mod code_flow;
mod consent;
mod discovery;
mod documents;
pub mod exchange;
mod reach;
mod refresh;
mod registration;
mod revoking;
mod sdks;
mod stored;

use serde_json::{Value, json};

use crate::rig::oauth::{CLIENTS, Tokens};
use crate::rig::{Clocks, Engine, Gateway, Rig};

const MCP: &str = r#"
[[routes]]
path = "/mcp"
[routes.mcp.tools]
list_meetings = { scopes = "meetings:read", board_argument = "boardId" }
add_meeting = { scopes = ["meetings:read", "meetings:write"], board_argument = "boardId" }
profile = { scopes = "profile:read" }
"#;
const AT_MCP: (&str, &str) = ("resource", "https://gate.example/mcp");
const MEETINGS: &str = "scope=meetings:read&scope=meetings:write";
const READ: &str = "GET /boards/b1/meetings";
const WRITE: &str = "POST /boards/b1/meetings";

fn settings(overlay: &str) -> String {
    format!("{CLIENTS}{overlay}\n{MCP}")
}

fn rig(engine: Engine, overlay: &str) -> Rig {
    Rig::with(engine, &settings(overlay))
}

/// A gateway whose clock is this many seconds ahead.
fn later(rig: &Rig, seconds: i64) -> (Gateway, Clocks) {
    let clocks = Clocks::ahead_by(seconds);
    (Gateway::start(clocks.give_to(rig.command("serve"))).ready(), clocks)
}

fn tool_call(tool: &str, board: &str) -> Value {
    json!({ "jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": { "name": tool, "arguments": { "boardId": board } } })
}

#[track_caller]
fn is_dead(gateway: &Gateway, tokens: &Tokens) {
    gateway.with_tokens(READ, tokens).send().is(401);
    gateway.refresh(&tokens.refresh, &[]).oauth_error("invalid_grant");
}

fn events(gateway: &Gateway, action: &str) -> Vec<Value> {
    let all = gateway.operator("GET /v1/audit?all=true").send().is(200).json();
    all["data"].as_array().unwrap().iter().filter(|it| it["action"] == action).cloned().collect()
}

fn rows(rig: &Rig, table: &str) -> usize {
    rig.sql(&format!("SELECT 'x' FROM tollgate_{table}")).len()
}
