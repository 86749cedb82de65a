//! The boards app of `tollgate demo`. It has no authentication, and shows what it is told.

use std::collections::BTreeMap;

use axum::extract::Path;
use axum::routing::get;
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
}

fn with_caller(headers: &HeaderMap, mut answer: Value) -> Json<Value> {
    let identity = headers.iter().filter_map(|(name, value)| {
        Some((name.as_str().strip_prefix("x-tollgate-")?, value.to_str().ok()?))
    });
    answer["caller"] = json!(BTreeMap::from_iter(identity));
    Json(answer)
}
