//! The boards app of `tollgate demo`. It has no authentication, and shows what it is told.

use std::collections::BTreeMap;

use axum::extract::Path;
use axum::routing::get;
use axum::{Json, Router};
use http::{HeaderMap, StatusCode};
use serde_json::{Value, json};

pub fn router() -> Router {
    Router::new()
        .route("/", get(async || "A sample boards app. Its API is under /api/v1/boards.\n"))
        .route(
            "/api/v1/boards",
            get(async |headers| told(&headers, json!({ "boards": ["b1", "b2"] }))),
        )
        .route(
            "/api/v1/boards/{id}",
            get(async |Path(id): Path<String>, headers| told(&headers, json!({ "board": id }))),
        )
        .route(
            "/api/v1/organizations/{id}",
            get(async |Path(id): Path<String>, headers| {
                told(&headers, json!({ "organization": id }))
            }),
        )
        .route(
            "/api/v1/boards/{id}/meetings",
            get(async |headers| told(&headers, json!({ "meetings": ["Kick-off", "Review"] })))
                .post(async |headers| {
                    (StatusCode::CREATED, told(&headers, json!({ "meeting": "created" })))
                }),
        )
}

fn told(headers: &HeaderMap, mut answer: Value) -> Json<Value> {
    let identity = headers.iter().filter_map(|(name, value)| {
        Some((name.as_str().strip_prefix("x-tollgate-")?, value.to_str().ok()?))
    });
    answer["caller"] = json!(BTreeMap::from_iter(identity));
    Json(answer)
}
