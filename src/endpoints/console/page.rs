//! What every page shares: its frame, its links and how it is sent.

use askama::Template;
use axum::response::{Html, IntoResponse, Response};
use cookie::{Cookie, SameSite};
use http::StatusCode;
use percent_encoding::utf8_percent_encode;

use super::wording;
use crate::config::Config;
use crate::endpoints::Problem;
use crate::string_types::URL_RESERVED;
use crate::time::Timestamp;
use crate::token::Secret;

pub const HOME: &str = "/_tollgate/console";

pub fn render(status: StatusCode, page: &impl Template) -> Response {
    match page.render() {
        Ok(html) => (status, Html(html)).into_response(),
        Err(error) => {
            Problem::internal(&format!("its page failed to render: {error}")).into_response()
        }
    }
}

pub fn path_to(collection: &str, id: &str) -> String {
    format!("{HOME}/{collection}/{}", utf8_percent_encode(id, URL_RESERVED))
}

pub fn date(time: Timestamp) -> String {
    time.format("%F")
}

/// The header of a page.
#[derive(Default)]
pub struct Frame {
    /// It is `None` for someone who is signed out.
    pub user: Option<String>,
    pub user_id: String,
    pub sections: Vec<Section>,
    /// The app's own session can be ended only in the app.
    pub can_sign_out: bool,
}

impl Frame {
    pub fn brand(&self) -> String {
        wording::current().title.clone().unwrap_or("Tollgate".into())
    }

    /// One of our own texts, in the app's words.
    pub fn say(&self, text: impl std::fmt::Display) -> String {
        wording::say(&wording::current(), &text.to_string())
    }

    /// What a scope allows, if that is known.
    pub fn meaning(&self, scope: &str) -> Option<String> {
        wording::meaning(&wording::current(), scope)
    }

    /// A name for one copy of a form, which tells when it was shown.
    pub fn once(&self) -> String {
        format!("{}.{}", Timestamp::now().millis(), Secret::random().expose())
    }
}

pub struct Section {
    pub name: &'static str,
    pub path: String,
    pub current: bool,
}

/// A `Set-Cookie` value. With no seconds left it takes the cookie away.
pub fn cookie(config: &Config, name: &str, value: &str, path: &str, seconds: u64) -> String {
    let secure = config.server.public_url.as_ref().is_some_and(|url| url.is_https());
    let lifetime = cookie::time::Duration::seconds(seconds as i64);
    let cookie = Cookie::build((name, value)).path(path).max_age(lifetime);
    cookie.http_only(true).same_site(SameSite::Lax).secure(secure).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Template)]
    #[template(source = "{{ text.parse::<u8>()? }}", ext = "html")]
    struct Number {
        text: &'static str,
    }

    #[test]
    fn a_page_that_fails_to_render_is_an_internal_error() {
        let (mut head, _) = render(StatusCode::OK, &Number { text: "x" }).into_parts();
        let problem = Problem::of(&mut head).unwrap();
        assert!(problem.code == "INTERNAL_ERROR" && problem.cause().contains("failed to render"));
    }
}
