//! Boards that a request names in its query, its headers or its body, or through an object.

mod bodies;
mod elsewhere;
mod judging;
mod lookups;
mod settings;
mod stacks;

use crate::rig::{Reply, Request};

const FORM: &str = "application/x-www-form-urlencoded";

fn typed(request: Request, media_type: &str, body: impl Into<Vec<u8>>) -> Request {
    request.header("Content-Type", media_type).body(body)
}

/// The board that the app was told of.
#[track_caller]
fn board(reply: Reply) -> String {
    reply.is(200).app_saw("x-tollgate-board-id").concat()
}

/// The answer without its request id.
fn refusal(reply: Reply) -> (u16, String, String) {
    let body = reply.json();
    (reply.status, body["code"].to_string(), body["message"].to_string())
}
