//! OAuth's own errors (RFC 6749, sections 4.1.2.1 and 5.2; RFC 7591, 3.2.2; RFC 8707, 2).

use crate::store::StoreError;
use crate::string_types::words;

words! {
    ErrorCode {
        InvalidRequest = "invalid_request",
        InvalidClient = "invalid_client",
        InvalidGrant = "invalid_grant",
        InvalidScope = "invalid_scope",
        InvalidTarget = "invalid_target",
        InvalidRedirectUri = "invalid_redirect_uri",
        InvalidClientMetadata = "invalid_client_metadata",
        UnsupportedGrantType = "unsupported_grant_type",
        UnsupportedResponseType = "unsupported_response_type",
        UnsupportedTokenType = "unsupported_token_type",
        AccessDenied = "access_denied",
        TemporarilyUnavailable = "temporarily_unavailable",
    }
}

#[derive(Debug, Clone, thiserror::Error)]
#[error("{code}: {description}")]
pub struct OAuthError {
    pub code: ErrorCode,
    pub description: String,
    pub obstacle: Option<Obstacle>,
}

/// A cause that OAuth has no code for, and so is told beside `temporarily_unavailable`.
#[derive(Debug, Clone, Copy)]
pub enum Obstacle {
    ReadOnly,
    /// With the seconds to wait.
    RateLimited(u64),
}

impl From<Obstacle> for OAuthError {
    fn from(obstacle: Obstacle) -> Self {
        let description = match obstacle {
            Obstacle::ReadOnly => "this gateway can check credentials, but not make or change them",
            Obstacle::RateLimited(_) => {
                "the trust entry's rate limit is used up; retry after the time in Retry-After"
            }
        };
        Self { obstacle: Some(obstacle), ..ErrorCode::TemporarilyUnavailable.because(description) }
    }
}

impl ErrorCode {
    /// A description holds printable ASCII only, and no `"` or `\`.
    pub fn because(self, description: impl ToString) -> OAuthError {
        let is_allowed = |c: char| matches!(c, ' '..='~') && !matches!(c, '"' | '\\');
        OAuthError {
            code: self,
            obstacle: None,
            description: description.to_string().replace(|c| !is_allowed(c), "'"),
        }
    }
}

impl From<StoreError> for OAuthError {
    fn from(error: StoreError) -> Self {
        if matches!(error, StoreError::ReadOnly) {
            return Obstacle::ReadOnly.into();
        }
        tracing::warn!(%error, "a call to the store failed");
        ErrorCode::TemporarilyUnavailable.because(match error {
            StoreError::Unreachable { .. } | StoreError::Refused { .. } => {
                "the store cannot be reached; try again shortly"
            }
            StoreError::Timeout => "the store did not answer in time; try again shortly",
            StoreError::Unconfirmed(_) => "not every gateway has confirmed it; repeat the call",
            _ => "a call to the store failed; the gateway's log says why",
        })
    }
}
