//! Keeps a link whole through a sign-in. No server sees a `#fragment`, and a long link does not fit in
//! a provider's URL. So a browser passes one page on its way out, whose script keeps such a link in
//! the tab, and one on its way back. Without scripts, each page leads on with what fits.

use askama::Template;
use axum::extract::RawQuery;
use axum::response::Response;
use http::StatusCode;

use super::detour::{self, RESUME_PATH, is_local, local_path};
use super::page::{Frame, render};
use crate::endpoints::fields::Fields;

#[derive(Template)]
#[template(path = "onward.html")]
struct OnwardPage<'a> {
    frame: Frame,
    next: String,
    /// It is `None` on the way back.
    keeping: Option<Keeping<'a>>,
}

struct Keeping<'a> {
    page: &'a str,
    is_too_long: bool,
    /// In place of `next`, once the link is kept.
    next: String,
}

/// `query` is that of the page which starts a sign-in.
pub fn leave(query: &Fields) -> Response {
    let (asked, by) = (query.get("return"), query.get("by"));
    let fitting = local_path(asked);
    let page = if is_local(asked) { asked } else { &fitting };
    let keeping = Keeping {
        page,
        is_too_long: page != fitting,
        next: detour::sign_in(by, &detour::returning(RESUME_PATH, &fitting)),
    };
    let next = detour::sign_in(by, &fitting);
    let page = OnwardPage { frame: Frame::default(), next, keeping: Some(keeping) };
    render(StatusCode::UNAUTHORIZED, &page)
}

pub async fn resume(RawQuery(query): RawQuery) -> Response {
    let next = detour::return_path(query);
    render(StatusCode::OK, &OnwardPage { frame: Frame::default(), next, keeping: None })
}
