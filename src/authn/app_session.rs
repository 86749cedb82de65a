//! Asking the app who is signed in, with the browser's own cookies.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::StatusCode;
use http::header::{ACCEPT, COOKIE, HOST};
use tokio::sync::OnceCell;

use super::issuers::Issuers;
use super::vouched::{Vouched, VouchedRole, storable};
use crate::config::{AnswerField, AppSignIn, Origin};
use crate::directory::UserId;
use crate::fetch::{FetchError, MAX_BYTES, client_for, read_body};
use crate::input::JsonBound;
use crate::policy::Denial;
use crate::room::LIMITS;
use crate::token::Digest;

/// From the moment that the app was asked.
const KEEP_ANSWER: Duration = Duration::from_secs(5);
/// The app's sessions have no start that we see, so a first visit in this long counts as one.
const VISIT: Duration = Duration::from_secs(3600);

type Answer = (Instant, OnceCell<Result<Vouched, Denial>>);

pub struct AppSessions {
    answers: moka::sync::Cache<Digest, Arc<Answer>>,
    visitors: moka::sync::Cache<UserId, ()>,
}

impl AppSessions {
    pub fn new() -> Self {
        Self {
            answers: moka::sync::Cache::builder()
                .max_capacity(LIMITS.scaled(10_000))
                .time_to_live(KEEP_ANSWER)
                .build(),
            visitors: moka::sync::Cache::builder()
                .max_capacity(LIMITS.scaled(50_000))
                .time_to_idle(VISIT)
                .build(),
        }
    }

    /// `key` names the cookies. Requests that come with them meanwhile share one answer.
    pub async fn person(
        &self,
        settings: &AppSignIn,
        issuers: &Issuers,
        cookies: &str,
        key: Digest,
    ) -> Result<Vouched, Denial> {
        let is_old = |answer: &Arc<Answer>| answer.0.elapsed() >= KEEP_ANSWER;
        let answer = self
            .answers
            .entry(key)
            .or_insert_with_if(|| Arc::new((Instant::now(), OnceCell::new())), is_old)
            .into_value();
        let person = answer.1.get_or_init(|| async {
            let body =
                ask(settings, issuers.public_url.as_ref(), cookies).await.map_err(|error| {
                    tracing::warn!(%error, "cannot ask sign_in.app.url who is signed in");
                    Denial::SignInUnavailable
                })?;
            let json = match JsonBound::FETCHED.check(body.as_bytes()) {
                Ok(()) => serde_json::from_str(&body).unwrap_or_default(),
                Err(error) if body.trim_start().starts_with(['{', '[']) => {
                    tracing::warn!("the answer of sign_in.app.url {error}");
                    return Err(Denial::SignInUnavailable);
                }
                // A page, which only patterns read.
                Err(_) => serde_json::Value::Null,
            };
            let text = |field: &Option<AnswerField>| storable(&field.as_ref()?.of(&body, &json));
            let id = issuers
                .user("", &settings.user.of(&body, &json))
                .map_err(|_| Denial::NoCredential)?;
            Ok(Vouched {
                id,
                email: text(&settings.email),
                name: text(&settings.name),
                role: VouchedRole::Unstated,
            })
        });
        // Some apps keep their cookie when someone signs in, so "nobody" is not remembered.
        person.await.clone().inspect_err(|_| self.answers.invalidate(&key))
    }

    /// Whether this gateway has seen the user lately. Asking makes the visit last.
    pub fn is_visiting(&self, user: &UserId) -> bool {
        self.visitors.get(user).is_some()
    }

    pub fn begin_visit(&self, user: UserId) {
        self.visitors.insert(user, ());
    }
}

/// The answer is empty if nobody is signed in.
async fn ask(
    settings: &AppSignIn,
    public_url: Option<&Origin>,
    cookies: &str,
) -> Result<String, FetchError> {
    let client = client_for(&settings.url, settings.ca_file.as_ref())
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none());
    let accepted =
        if let AnswerField::Json(_) = settings.user { "application/json" } else { "text/html" };
    let mut request = client.build()?.get(settings.url.clone()).header(ACCEPT, accepted);
    // Many apps refuse a host that is not theirs, and redirect plain HTTP.
    if let Some((scheme, host)) = public_url.and_then(|url| url.as_str().split_once("://")) {
        request = request.header("x-forwarded-proto", scheme).header("x-forwarded-host", host);
        if settings.gets_public_host {
            request = request.header(HOST, host);
        }
    }
    let response = request.header(COOKIE, cookies.as_bytes()).send().await?;
    match response.status() {
        StatusCode::OK => {
            Ok(String::from_utf8_lossy(&read_body(response, MAX_BYTES).await?).into())
        }
        StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => Ok(String::new()),
        status if status.is_redirection() => Ok(String::new()),
        status => Err(FetchError::Unusable(format!("it answered {status}"))),
    }
}
