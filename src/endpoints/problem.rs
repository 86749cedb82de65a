//! Every error that a client can get, and the one shape that they all have.

use std::borrow::Cow;

use axum::response::{IntoResponse, Response};
use http::header::{ALLOW, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderName, HeaderValue, StatusCode};
use serde::Serialize;

use crate::limit::{BudgetKind, QuotaStatus};
use crate::manage::ManageError;
use crate::observe::Outcome;
use crate::policy::Denial;
use crate::transport::InvalidRequest;

#[derive(Debug, Clone)]
pub struct Problem(Box<Details>);

#[derive(Debug, Clone)]
pub struct Details {
    pub status: StatusCode,
    pub code: &'static str,
    pub message: Cow<'static, str>,
    pub challenge: Option<HeaderValue>,
    pub retry_after: Option<u64>,
    pub allow: Option<HeaderValue>,
    /// For the log, when it may say more than the client is told.
    cause: Option<Cause>,
}

#[derive(Debug, Clone)]
enum Cause {
    Denial(Denial),
    Other(String),
}

#[derive(Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Error)]
pub struct Body<'a> {
    /// The status's reason phrase.
    error: &'a str,
    code: &'a str,
    message: &'a str,
    request_id: &'a str,
}

impl std::ops::Deref for Problem {
    type Target = Details;

    fn deref(&self) -> &Details {
        &self.0
    }
}

impl Problem {
    pub fn new(status: StatusCode, message: impl Into<Cow<'static, str>>) -> Self {
        let code = match status.as_u16() {
            401 => "UNAUTHENTICATED",
            403 => "FORBIDDEN",
            404 => "RESOURCE_NOT_FOUND",
            405 => "METHOD_NOT_ALLOWED",
            408 => "REQUEST_TIMEOUT",
            409 => "CONFLICT",
            413 => "PAYLOAD_TOO_LARGE",
            414 => "URI_TOO_LONG",
            415 => "UNSUPPORTED_MEDIA_TYPE",
            429 => "RATE_LIMITED",
            431 => "HEADERS_TOO_LARGE",
            500 => "INTERNAL_ERROR",
            502 => "BAD_GATEWAY",
            503 => "STORE_UNAVAILABLE",
            504 => "GATEWAY_TIMEOUT",
            _ => "BAD_REQUEST",
        };
        let (message, (challenge, retry_after, allow, cause)) =
            (message.into(), Default::default());
        Self(Details { status, code, message, challenge, retry_after, allow, cause }.into())
    }

    pub fn bad_request(message: impl Into<Cow<'static, str>>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    /// A fault of ours. Only the log is told the cause.
    pub fn internal(cause: &str) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "The gateway failed; its log has the cause")
            .caused_by(cause.into())
    }

    pub fn coded(mut self, code: &'static str) -> Self {
        self.0.code = code;
        self
    }

    pub fn saying(mut self, message: &'static str) -> Self {
        self.0.message = message.into();
        self
    }

    pub fn caused_by(mut self, cause: String) -> Self {
        self.0.cause = Some(Cause::Other(cause));
        self
    }

    fn challenging(mut self, challenge: HeaderValue) -> Self {
        self.0.challenge = Some(challenge);
        self
    }

    /// The problem that a router's answer stands for, if it is one.
    pub fn of(response: &mut http::response::Parts) -> Option<Self> {
        response.extensions.remove().or_else(|| {
            // axum's own 404 and 405 have no body.
            let bare =
                response.status.is_client_error() && !response.headers.contains_key(CONTENT_TYPE);
            let mut problem = bare.then(|| {
                Self::new(response.status, "There is no such endpoint, or not for this method")
            })?;
            problem.0.allow = response.headers.remove(ALLOW);
            Some(problem)
        })
    }

    pub fn headers(&self) -> impl Iterator<Item = (HeaderName, HeaderValue)> {
        let challenge = self.challenge.clone().map(|challenge| (WWW_AUTHENTICATE, challenge));
        let retry_after = self.retry_after.map(|seconds| (RETRY_AFTER, seconds.into()));
        challenge.into_iter().chain(retry_after).chain(self.allow.clone().map(|it| (ALLOW, it)))
    }

    pub fn body(&self, request_id: &str) -> Vec<u8> {
        let error = self.status.canonical_reason().unwrap_or_default();
        let message = &self.public_message();
        serde_json::to_vec(&Body { error, code: self.code, message, request_id })
            .unwrap_or_default()
    }

    /// Only a denial's message is sure not to repeat what the client sent.
    pub fn public_message(&self) -> Cow<'_, str> {
        match self.cause {
            Some(Cause::Denial(_)) => Cow::Borrowed(&self.message),
            _ => crate::redact::redact(&self.message),
        }
    }

    pub fn denial(&self) -> Option<&Denial> {
        if let Some(Cause::Denial(denial)) = &self.cause { Some(denial) } else { None }
    }

    pub fn cause(&self) -> Cow<'_, str> {
        match &self.cause {
            Some(Cause::Denial(denial)) => denial.to_string().into(),
            Some(Cause::Other(cause)) => cause.into(),
            None => Cow::Borrowed(&self.message),
        }
    }

    pub fn outcome(&self) -> Outcome {
        match self.status.as_u16() {
            401 => Outcome::Unauthenticated,
            403 => Outcome::Forbidden,
            404 => Outcome::NotFound,
            429 if self.code == "QUOTA_EXCEEDED" => Outcome::QuotaExceeded,
            429 if self.code == "TOO_MANY_CONCURRENT" => Outcome::TooManyConcurrent,
            429 => Outcome::RateLimited,
            500 => Outcome::InternalError,
            502 | 504 => Outcome::UpstreamError,
            503 if self.code == "LOOKUP_UNAVAILABLE" => Outcome::LookupUnavailable,
            503 if self.code == "QUOTA_UNAVAILABLE" => Outcome::QuotaUnavailable,
            503 if self.code == "OVERLOADED" => Outcome::Overloaded,
            503 => Outcome::StoreUnavailable,
            _ => Outcome::BadRequest,
        }
    }
}

impl From<Denial> for Problem {
    fn from(denial: Denial) -> Self {
        let forbidden = |message: Cow<'static, str>| Self::new(StatusCode::FORBIDDEN, message);
        let unavailable = |message| Self::new(StatusCode::SERVICE_UNAVAILABLE, message);
        let too_many = |message: String| Self::new(StatusCode::TOO_MANY_REQUESTS, message);
        let unauthorized = |message, challenge| {
            Self::new(StatusCode::UNAUTHORIZED, message)
                .challenging(HeaderValue::from_static(challenge))
        };
        let mut problem = match &denial {
            Denial::Ambiguous(why) | Denial::NeedsSetting(why, _) => {
                Self::bad_request(sentence(why))
            }
            // RFC 6750 has no error code for these.
            Denial::NoCredential | Denial::OtherScheme => unauthorized(
                "Send a token as `Authorization: Bearer <token>`".into(),
                r#"Bearer realm="tollgate""#,
            ),
            Denial::MalformedCredential(why) => {
                unauthorized(sentence(why), r#"Bearer realm="tollgate", error="invalid_request""#)
            }
            // One answer for unknown, expired and revoked, so that none can be told from another.
            Denial::BadCredential(_) => unauthorized(
                "The token is invalid, expired or revoked".into(),
                r#"Bearer realm="tollgate", error="invalid_token""#,
            )
            .coded("INVALID_API_TOKEN"),
            Denial::StoreUnavailable => {
                unavailable("The token store cannot be reached; try again shortly")
            }
            Denial::Overloaded => {
                unavailable("The gateway has no room for this request; try again shortly")
                    .coded("OVERLOADED")
            }
            Denial::KeysUnavailable => {
                unavailable("The keys of the JWT's issuer could not be fetched; try again shortly")
                    .coded("KEYS_UNAVAILABLE")
            }
            Denial::SignInUnavailable => {
                unavailable("The app could not be asked who is signed in; try again shortly")
                    .coded("SIGN_IN_UNAVAILABLE")
            }
            Denial::CrossSite => forbidden(
                "A write that a cookie or Basic authenticates must come from this site".into(),
            ),
            Denial::Address => forbidden("The token is not allowed from this address".into()),
            Denial::Suspended => {
                forbidden("The account is suspended".into()).coded("ACCOUNT_SUSPENDED")
            }
            Denial::Inactive => {
                forbidden("The account is inactive".into()).coded("ACCOUNT_INACTIVE")
            }
            Denial::RateLimited(status) => {
                let limit = match status.budget {
                    None => "The rate limit",
                    Some(BudgetKind::Credential) => "This token's own rate limit",
                    Some(BudgetKind::Route) => "The rate limit of this route",
                    Some(BudgetKind::Owner) => {
                        "The rate limit that all of this owner's credentials share"
                    }
                    Some(BudgetKind::Anonymous) => {
                        "The rate limit for anonymous requests from this address"
                    }
                };
                too_many(format!("{limit} is used up; retry after the time in Retry-After"))
            }
            Denial::TooManyConcurrent(of, most) => {
                let place = if *of == BudgetKind::Route { " on this route" } else { "" };
                too_many(format!("This token has reached its cap of {most} at once{place}"))
                    .coded("TOO_MANY_CONCURRENT")
            }
            Denial::QuotaExceeded(QuotaStatus { of, quota, remaining, .. }) => too_many(format!(
                "This {of}'s quota of {quota} has {remaining} left, less than this request costs"
            ))
            .coded("QUOTA_EXCEEDED"),
            Denial::QuotaUnavailable => {
                unavailable("A silent gateway holds the rest of this quota; try again shortly")
                    .coded("QUOTA_UNAVAILABLE")
            }
            Denial::BadParameter(why) => Self::bad_request(sentence(&crate::redact::redact(why))),
            Denial::UnsupportedBody(why) => {
                Self::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, sentence(why))
            }
            Denial::BodyTooLarge(_) => {
                Self::new(StatusCode::PAYLOAD_TOO_LARGE, sentence(&denial.to_string()))
            }
            Denial::LookupUnavailable(_) => {
                unavailable("The board of an object could not be looked up; try again shortly")
                    .coded("LOOKUP_UNAVAILABLE")
            }
            // The same whether or not the thing exists.
            Denial::NoRoute | Denial::ForeignSession | Denial::OutOfReach(_) => {
                Self::new(StatusCode::NOT_FOUND, "Resource not found")
            }
            Denial::NeverReaches(why) => forbidden(sentence(why)),
            Denial::MissingHeader(_) => forbidden(
                "The app cannot be told who this credential acts for; use another kind of token"
                    .into(),
            ),
            Denial::NoRule => forbidden("This method is not allowed on this route".into()),
            Denial::TokenLacks(scope) | Denial::RoleLacks(scope) => {
                let challenge = format!(
                    r#"Bearer realm="tollgate", error="insufficient_scope", scope="{scope}""#
                );
                forbidden(format!("Missing required scope: {scope}").into())
                    .challenging(pingora::http::header_value_from_raw(challenge))
            }
            Denial::Billing => {
                forbidden("The board's billing state does not allow this request".into())
                    .coded("BILLING_RESTRICTED")
            }
        };
        problem.0.retry_after = match denial {
            Denial::RateLimited(status) => status.retry_after,
            Denial::QuotaExceeded(status) => status.reset.map(|reset| reset.after.into()),
            Denial::StoreUnavailable
            | Denial::KeysUnavailable
            | Denial::SignInUnavailable
            | Denial::QuotaUnavailable
            | Denial::Overloaded
            | Denial::TooManyConcurrent(..)
            | Denial::LookupUnavailable(_) => Some(1),
            _ => None,
        };
        problem.0.cause = Some(Cause::Denial(denial));
        problem
    }
}

impl From<InvalidRequest> for Problem {
    fn from(error: InvalidRequest) -> Self {
        match error {
            InvalidRequest::Overloaded => Denial::Overloaded.into(),
            _ => Self::new(error.status(), error.to_string()),
        }
    }
}

impl From<ManageError> for Problem {
    fn from(error: ManageError) -> Self {
        let status = match error {
            ManageError::Denied(denial) => return denial.into(),
            ManageError::Store(error) => return error.into(),
            ManageError::Invalid { .. } | ManageError::Inconsistent(_) => StatusCode::BAD_REQUEST,
            ManageError::Forbidden(_) => StatusCode::FORBIDDEN,
            ManageError::NotFound(_) | ManageError::NoSuchToken => StatusCode::NOT_FOUND,
            ManageError::Conflict(_) => StatusCode::CONFLICT,
        };
        Self::new(status, error.to_string())
    }
}

impl From<crate::store::StoreError> for Problem {
    fn from(error: crate::store::StoreError) -> Self {
        if matches!(error, crate::store::StoreError::ReadOnly) {
            let message = "This gateway can check credentials, but not make or change them";
            return Self::new(StatusCode::SERVICE_UNAVAILABLE, message).coded("STORE_READ_ONLY");
        }
        tracing::warn!(%error, "a call to the store failed");
        Self::from(Denial::StoreUnavailable).caused_by(error.to_string())
    }
}

/// The proxy writes the body, since it knows the request's id.
impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (self.status, axum::Extension(self)).into_response()
    }
}

pub fn sentence(text: &str) -> Cow<'static, str> {
    let mut letters = text.chars();
    letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).collect()
}
