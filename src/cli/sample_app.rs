//! The boards app of `tollgate demo`. It has no authentication, and shows what it is told.

use std::collections::BTreeMap;

use axum::extract::Path;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use http::{HeaderMap, StatusCode};
use serde_json::{Value, json};

type Id = Path<String>;

pub fn router() -> Router {
    let boards = async |headers| with_caller(&headers, json!({ "boards": ["b1", "b2"] }));
    let board = async |Path(id): Id, headers| with_caller(&headers, json!({ "board": id }));
    let organization =
        async |Path(id): Id, headers| with_caller(&headers, json!({ "organization": id }));
    let meetings =
        async |headers| with_caller(&headers, json!({ "meetings": ["Kick-off", "Review"] }));
    let create = async |headers| {
        (StatusCode::CREATED, with_caller(&headers, json!({ "meeting": "created" })))
    };
    Router::new()
        .route("/", get(async || "A sample boards app. Its API is under /api/v1/boards.\n"))
        .route("/api/v1/boards", get(boards))
        .route("/api/v1/boards/{id}", get(board))
        .route("/api/v1/organizations/{id}", get(organization))
        .route("/api/v1/boards/{id}/meetings", get(meetings).post(create))
        .route("/mcp", post(mcp))
}

fn with_caller(headers: &HeaderMap, mut answer: Value) -> Json<Value> {
    let identity = headers.iter().filter_map(|(name, value)| {
        Some((name.as_str().strip_prefix("x-tollgate-")?, value.to_str().ok()?))
    });
    answer["caller"] = json!(BTreeMap::from_iter(identity));
    Json(answer)
}

/// The least of an MCP server, with no session and no stream.
async fn mcp(Json(message): Json<Value>) -> Response {
    let (id, params) = (&message["id"], &message["params"]);
    let schema = json!({ "type": "object", "properties": { "boardId": { "type": "string" } }, "required": ["boardId"] });
    let tool = |name, description| json!({ "name": name, "description": description, "inputSchema": schema });
    let result = match message["method"].as_str() {
        _ if id.is_null() => return StatusCode::ACCEPTED.into_response(),
        Some("initialize") => json!({ "protocolVersion": "2025-06-18", "capabilities": { "tools": {} }, "serverInfo": { "name": "boards", "version": "1" } }),
        Some("ping") => json!({}),
        Some("tools/list") => json!({ "tools": [tool("list_meetings", "List the meetings of board b1 or b2"), tool("add_meeting", "Add a meeting to a board")] }),
        Some("tools/call") => {
            let text = if params["name"] == "add_meeting" { "Added" } else { "Kick-off, Review" };
            json!({ "content": [{ "type": "text", "text": text }] })
        }
        _ => return Json(json!({ "jsonrpc": "2.0", "id": id, "error": { "code": -32601, "message": "Method not found" } })).into_response(),
    };
    Json(json!({ "jsonrpc": "2.0", "id": id, "result": result })).into_response()
}
