//! Embed sessions: opening and closing one, and turning its link into a cookie.

use axum::response::{IntoResponse, Response};
use cookie::{Cookie, SameSite};
use email_address::{EmailAddress, Options};
use http::StatusCode;
use http::header::{LOCATION, REFERRER_POLICY, SET_COOKIE};
use percent_encoding::utf8_percent_encode;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Number, Value};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::extract::{Call, Created, Ids, JsonBody, Query, Result, created};
use crate::authn::embed_cookie;
use crate::config::MovableEndpoint;
use crate::directory::{BoardId, RecordId, UserId};
use crate::endpoints::Problem;
use crate::gate::{BuiltinEndpoint, CredentialRule, EndpointPath, ErrorFormat};
use crate::manage::NewSession;
use crate::policy::{Denial, check_embed_creator};
use crate::string_types::{URL_RESERVED, check_text};
use crate::time::Timestamp;
use crate::token::Profile;

const THIRTY_DAYS: i64 = 2_592_000;

pub const EMBED_SESSIONS: BuiltinEndpoint = BuiltinEndpoint {
    path: EndpointPath::Movable(MovableEndpoint::EmbedSessions),
    credential: CredentialRule::FirstParty,
    errors: ErrorFormat::JsonSaying("Invalid or missing API key"),
};

pub const EMBED_LINK: BuiltinEndpoint =
    BuiltinEndpoint::json(EndpointPath::Movable(MovableEndpoint::Embed), CredentialRule::EmbedLink);

pub fn routes() -> OpenApiRouter {
    OpenApiRouter::new()
        .routes(routes!(open_embed_session))
        .routes(routes!(close_embed_session))
        .routes(routes!(enter_embed_session))
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct OpenSession {
    board_id: BoardId,
    /// Your own name for the viewer. It is not an account.
    user_id: UserId,
    email: String,
    first_name: Option<String>,
    last_name: Option<String>,
    /// An http or https URL.
    avatar_url: Option<String>,
    plan: Option<String>,
    /// Any object, up to 16 KiB and 32 levels.
    #[schema(value_type = Option<Object>)]
    metadata: Option<Map<String, Value>>,
    /// 2592000 unless given. Zero or less makes a session that is already expired.
    #[schema(value_type = Option<i64>)]
    expires_in_seconds: Option<Number>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct OpenedSession {
    session: Session,
    session_token: String,
    /// Null when `endpoints.embed` is off.
    embed_url: Option<String>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Session {
    id: RecordId,
    board_id: BoardId,
    token: String,
    user_id: UserId,
    #[serde(flatten)]
    profile: Profile,
    /// As it was sent.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<i64>)]
    expires_in_seconds: Option<Number>,
    expires_at: Timestamp,
    created_at: Timestamp,
}

impl OpenSession {
    fn check(self) -> Result<NewSession> {
        let wrong = |message: &'static str| Err(Problem::bad_request(message));
        let strict = Options::default().with_required_tld().without_display_text();
        if EmailAddress::parse_with_options(&self.email, strict).is_err() {
            return wrong("Invalid email format");
        }
        for (field, text, max) in [
            ("firstName", &self.first_name, 255),
            ("lastName", &self.last_name, 255),
            ("plan", &self.plan, 255),
            ("avatarUrl", &self.avatar_url, 2048),
        ] {
            check_text(field, text.as_deref().unwrap_or_default(), max)
                .map_err(|error| Problem::bad_request(error.0))?;
        }
        // The parser forgives spaces and missing slashes that the app's own might not.
        let is_web_url = |url: &str| {
            let scheme = url.split_once("://").map(|(scheme, _)| scheme.to_ascii_lowercase());
            matches!(scheme.as_deref(), Some("http" | "https"))
                && !url.contains(char::is_control)
                && url::Url::parse(url).is_ok()
        };
        if !self.avatar_url.as_deref().is_none_or(is_web_url) {
            return wrong("avatarUrl: must be an http or https URL");
        }
        if let Some(metadata) = &self.metadata {
            if metadata.values().map(depth).max().unwrap_or(0) >= 32 {
                return wrong("metadata: must be at most 32 levels deep");
            }
            if serde_json::to_vec(metadata).map_or(0, |json| json.len()) > 16 << 10 {
                return wrong("metadata: must be at most 16 KiB");
            }
        }
        // An integer too large for 64 bits arrives as a float, and is capped like any huge one.
        let integer = |number: Number| number.as_f64().filter(|number| number.fract() == 0.0);
        let seconds = match self.expires_in_seconds.map(integer) {
            None => THIRTY_DAYS,
            Some(Some(seconds)) => seconds as i64,
            Some(None) => return wrong("expiresInSeconds: must be an integer"),
        };
        let Self { email, first_name, last_name, avatar_url, plan, metadata, .. } = self;
        let profile = Profile { email, first_name, last_name, avatar_url, plan, metadata };
        Ok(NewSession { board: self.board_id, external_user: self.user_id, profile, seconds })
    }
}

fn depth(value: &Value) -> usize {
    match value {
        Value::Object(fields) => 1 + fields.values().map(depth).max().unwrap_or(0),
        Value::Array(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}

/// Open an embed session
#[utoipa::path(
    post, path = "/api/embed/sessions", tag = "Embedding", request_body = OpenSession,
    responses((status = 201, description = "The session, with its secret", body = OpenedSession)),
)]
async fn open_embed_session(call: Call, body: JsonBody) -> Created<OpenedSession> {
    let config = &call.manager.config;
    check_embed_creator(&config.rules, call.principal()?)?;
    let sent = body.read::<OpenSession>()?;
    let (expires_in_seconds, new) = (sent.expires_in_seconds.clone(), sent.check()?);
    let (session, secret) = call.manager.open_session(&call.actor, &new).await?;
    let token = secret.expose().to_owned();
    let opened = OpenedSession {
        embed_url: config
            .endpoint(MovableEndpoint::Embed)
            .and_then(|path| config.link(&format!("{path}?token={token}")).ok()),
        session_token: token.clone(),
        session: Session {
            id: session.id,
            board_id: session.board,
            token,
            user_id: session.external_user,
            profile: new.profile,
            expires_in_seconds,
            expires_at: session.expires_at,
            created_at: session.created_at,
        },
    };
    created(opened)
}

/// Revoke an embed session that you opened
#[utoipa::path(
    delete, path = "/api/embed/sessions/{id}", tag = "Embedding", params(("id" = String, Path)),
    responses((status = 204, description = "No gateway admits it any more")),
)]
async fn close_embed_session(call: Call, ids: Ids) -> Result<StatusCode> {
    call.manager.close_session(&call.actor, &ids.get("id")?).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
struct EmbedQuery {
    /// The session's secret.
    token: String,
}

/// Set the session's cookie and go to its board
#[utoipa::path(
    get, path = "/embed", tag = "Embedding", params(EmbedQuery),
    security(()),
    responses((status = 303, description = "To `embed.path`")),
)]
async fn enter_embed_session(call: Call, Query(link): Query<EmbedQuery>) -> Result<Response> {
    let config = &call.manager.config;
    let (session, embed) = call
        .principal()?
        .proof
        .embed_session()
        .zip(config.embed.as_ref())
        .ok_or(Denial::NoRoute)?;
    // A cross-site frame needs `Secure`, which browsers refuse over plain HTTP off loopback.
    let cross_site = config.server.public_url.as_ref().is_some_and(|url| url.is_trustworthy());
    let seconds = session.expires_at.since(Timestamp::now()).as_secs() + 1;
    let cookie = Cookie::build((embed_cookie(session.board.as_str()), link.token))
        .path("/")
        .http_only(true)
        .secure(cross_site)
        .partitioned(cross_site)
        .same_site(if cross_site { SameSite::None } else { SameSite::Lax })
        .max_age(cookie::time::Duration::seconds(seconds as i64));
    let encode = |part: &str| utf8_percent_encode(part, URL_RESERVED).to_string();
    let headers = [
        (LOCATION, embed.path_for(session.board.as_str(), encode)),
        (SET_COOKIE, cookie.to_string()),
        (REFERRER_POLICY, "no-referrer".into()),
    ];
    Ok((StatusCode::SEE_OTHER, headers).into_response())
}
