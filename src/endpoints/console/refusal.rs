//! How a refusal looks in a browser.

use askama::Template;
use axum::response::{IntoResponse, Response};
use http::StatusCode;

use super::page::{Frame, HOME, render};
use crate::endpoints::Problem;

pub type Result<T = Response> = std::result::Result<T, ErrorPage>;

/// A problem, shown as a page.
pub struct ErrorPage {
    problem: Problem,
    /// Where to go from here.
    back: String,
    back_label: &'static str,
}

impl<P: Into<Problem>> From<P> for ErrorPage {
    fn from(problem: P) -> Self {
        Self { problem: problem.into(), back: HOME.into(), back_label: "Back to the tokens" }
    }
}

impl ErrorPage {
    pub fn try_again(self, back: String) -> Self {
        Self { back, back_label: "Try again", ..self }
    }

    pub fn back_to(self, path: &str) -> Self {
        Self { back: path.into(), ..self }
    }
}

#[derive(Template)]
#[template(path = "refusal.html")]
struct RefusalPage<'a> {
    frame: Frame,
    signed_out: bool,
    title: &'a str,
    message: Option<&'a str>,
    back: &'a str,
    back_label: &'a str,
}

impl IntoResponse for ErrorPage {
    fn into_response(self) -> Response {
        let Self { problem, back, back_label } = self;
        let signed_out = problem.status == StatusCode::UNAUTHORIZED;
        let title = match problem.status.as_u16() {
            401 => "You are signed out",
            403 => "You cannot do this",
            404 => "Nothing is here",
            409 => "Nothing was changed",
            _ => "That did not work",
        };
        // What the API says of a missing token means nothing to someone in a browser.
        let message =
            Some(&*problem.message).filter(|_| problem.challenge.is_none() || !signed_out);
        let page = RefusalPage {
            frame: Frame::default(),
            signed_out,
            title,
            message,
            back: &back,
            back_label,
        };
        let mut response = render(problem.status, &page);
        response.headers_mut().extend(problem.headers());
        response.extensions_mut().insert(problem);
        response
    }
}
