//! What every page shares: its frame, its links and how it is sent.

use askama::Template;
use axum::response::{Html, IntoResponse, Response};
use http::StatusCode;
use percent_encoding::utf8_percent_encode;

use super::HOME;
use crate::api::SEGMENT;
use crate::time::Timestamp;

pub fn render(status: StatusCode, page: &impl Template) -> Response {
    (status, Html(page.render().unwrap_or_default())).into_response()
}

pub fn path_to(collection: &str, id: &str) -> String {
    format!("{HOME}/{collection}/{}", utf8_percent_encode(id, SEGMENT))
}

pub fn date(time: Timestamp) -> String {
    time.format("%F")
}

/// The header of a page.
#[derive(Default)]
pub struct Frame {
    /// Nothing for someone who is signed out.
    pub user: Option<String>,
    pub sections: Vec<Section>,
}

pub struct Section {
    pub name: &'static str,
    pub path: String,
    pub current: bool,
}
