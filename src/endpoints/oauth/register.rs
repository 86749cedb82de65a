//! Dynamic client registration (RFC 7591). Anyone may call it, so it is bounded in every way.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use axum::Json;
use axum::body::Bytes;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use serde_json::json;

use super::settings;
use crate::directory::RecordId;
use crate::endpoints::{ApiContext, Problem};
use crate::limit::{Charge, Limiter, Rate};
use crate::oauth::{ErrorCode, OAuthError, Obstacle, read_metadata};
use crate::policy::Denial;
use crate::time::Timestamp;
use crate::token::{Client, ClientSource};

/// Registrations that nobody has approved, in the whole store.
const MAX_UNUSED: i64 = 1000;
/// On each gateway.
const RATE: Rate = Rate { count: 120, period: Duration::from_secs(60) };

static LIMITER: LazyLock<Limiter> = LazyLock::new(|| Limiter::new(None));

pub async fn register(context: ApiContext, body: Bytes) -> Result<Response, OAuthError> {
    if !settings(&context)?.registration {
        return Ok(Problem::from(Denial::NoRoute).into_response());
    }
    let metadata = serde_json::from_slice(&body).ok();
    let metadata = metadata.ok_or_else(|| {
        ErrorCode::InvalidClientMetadata.because("the metadata must be JSON of at most 16 KiB")
    })?;
    let client =
        read_metadata(RecordId::generate().to_string(), ClientSource::Registered, &metadata)?;
    let (budget, limit) = (&LIMITER.budget("registration".into()), &RATE.into());
    let status = LIMITER.spend_one(Charge { budget, limit, kind: None }, Instant::now()).await;
    if let Some(seconds) = status.and_then(|status| status.retry_after) {
        let error = ErrorCode::TemporarilyUnavailable
            .because("too many clients are registering; try again shortly");
        return Err(OAuthError { obstacle: Some(Obstacle::RateLimited(seconds)), ..error });
    }
    let now = Timestamp::now();
    context
        .manager
        .store
        .register_client(&client, now.plus(Client::KEEP_REGISTERED), MAX_UNUSED)
        .await?;
    let registered = json!({
        "client_id": client.id,
        "client_id_issued_at": now.millis() / 1000,
        "client_name": client.name,
        "redirect_uris": client.redirect_uris,
        "grant_types": ["authorization_code", "refresh_token"],
        "response_types": ["code"],
        "token_endpoint_auth_method": "none",
    });
    Ok((StatusCode::CREATED, Json(registered)).into_response())
}
