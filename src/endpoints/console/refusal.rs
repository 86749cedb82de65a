//! A refusal as a handler of the console states it. `error_page` draws it.

use axum::Extension;
use axum::response::{IntoResponse, Response};

use crate::endpoints::Problem;

pub type Result<T = Response> = std::result::Result<T, ErrorPage>;

/// A problem, shown as a page.
#[derive(Clone)]
pub struct ErrorPage {
    pub problem: Problem,
    /// In place of the one that its status has.
    pub title: Option<&'static str>,
    /// Where to go from here: each a label and a link.
    pub ways: Vec<(&'static str, String)>,
}

impl<P: Into<Problem>> From<P> for ErrorPage {
    fn from(problem: P) -> Self {
        Self { problem: problem.into(), title: None, ways: Vec::new() }
    }
}

impl ErrorPage {
    pub const BACK: &str = "Back to the tokens";

    pub fn titled(self, title: &'static str) -> Self {
        Self { title: Some(title), ..self }
    }

    pub fn offering(mut self, label: &'static str, link: &str) -> Self {
        self.ways.push((label, link.into()));
        self
    }

    pub fn try_again(self, link: String) -> Self {
        self.offering("Try again", &link)
    }

    pub fn back_to(self, path: &str) -> Self {
        self.offering(Self::BACK, path)
    }
}

impl IntoResponse for ErrorPage {
    fn into_response(self) -> Response {
        (self.problem.status, Extension(self)).into_response()
    }
}
