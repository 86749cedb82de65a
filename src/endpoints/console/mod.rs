//! The console: token pages rendered on the server, over the same operations as the API.

mod attempt;
mod audit;
mod authorization;
mod changes;
mod chart;
mod collection;
mod consent;
mod create;
mod deep_link;
mod details;
mod detour;
mod error_page;
mod filter;
mod form;
mod grants;
mod list;
mod login_link;
mod names;
mod page;
mod person;
mod picker;
mod places;
mod presets;
mod refusal;
mod sign_in;
mod sign_out;
mod wording;

use axum::response::Response;
use axum::routing::{get, post};
use axum::{Extension, Router};
use http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_FRAME_OPTIONS,
};
use http::{HeaderName, HeaderValue};

pub use self::detour::START_PATH;
pub use self::error_page::Visit;
use self::page::HOME;
use super::oauth::AUTHORIZE_PATH;
use crate::gate::{BuiltinEndpoint, CredentialRule, EndpointPath};
use crate::token::Kind;

const POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; img-src data:; \
    form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

const OPENER_POLICY: HeaderName = HeaderName::from_static("cross-origin-opener-policy");
pub const LOGIN_PATH: &str = "/_tollgate/console/login";

pub const PAGES: BuiltinEndpoint =
    BuiltinEndpoint::page(EndpointPath::Prefix(HOME), CredentialRule::FirstPartyOrSignIn);

pub const LOGIN: BuiltinEndpoint =
    BuiltinEndpoint::page(EndpointPath::Exact(LOGIN_PATH), CredentialRule::None);

pub const START: BuiltinEndpoint =
    BuiltinEndpoint::page(EndpointPath::Exact(START_PATH), CredentialRule::None);
pub const CALLBACK: BuiltinEndpoint =
    BuiltinEndpoint::page(EndpointPath::Exact(sign_in::CALLBACK_PATH), CredentialRule::None);
pub const SIGNED_OUT: BuiltinEndpoint =
    BuiltinEndpoint::page(EndpointPath::Exact(detour::SIGNED_OUT_PATH), CredentialRule::None);
pub const CONSENT: BuiltinEndpoint = BuiltinEndpoint::page(
    EndpointPath::WithOAuth(AUTHORIZE_PATH),
    CredentialRule::FirstPartyOrSignIn,
);
pub const ASSETS: BuiltinEndpoint =
    BuiltinEndpoint::page(EndpointPath::Prefix("/_tollgate/console/assets/"), CredentialRule::None);

pub fn routes() -> Router {
    let asset = |kind, body| {
        get(async move || ([(CONTENT_TYPE, kind), (CACHE_CONTROL, "max-age=600")], body))
    };
    let organization = collection(Kind::Enterprise).route("/audit", get(audit::show));
    let pages = collection(Kind::Personal)
        .nest("/boards/{boardId}", collection(Kind::Board))
        .nest("/organizations/{organizationId}", organization)
        .nest("/service-tokens", collection(Kind::Service))
        .route("/grants", get(grants::list))
        .route("/grants/{id}", get(grants::show))
        .route("/grants/{id}/revoke", post(grants::revoke))
        .route("/boards", get(places::boards).post(places::boards))
        .route("/organizations", get(places::organizations).post(places::organizations))
        .route("/login", get(login_link::offer).post(login_link::accept))
        .route("/logout", get(sign_out::offer).post(sign_out::accept))
        .route("/signed-out", get(sign_out::confirm))
        .route("/assets/console.css", asset("text/css", include_str!("console.css")))
        .route("/assets/console.js", asset("text/javascript", include_str!("console.js")));
    let signing_in = Router::new()
        .route(START_PATH, get(sign_in::start))
        .route(detour::RESUME_PATH, get(deep_link::resume))
        .route(sign_in::CALLBACK_PATH, get(sign_in::callback))
        .route(AUTHORIZE_PATH, get(consent::offer).post(consent::accept));
    Router::new()
        .nest(HOME, pages)
        .merge(signing_in.layer(axum::middleware::map_response(keep_opener)))
        .route("/_tollgate/console/", get(async || axum::response::Redirect::to(HOME)))
        .layer(axum::middleware::from_fn(error_page::draw))
        .layer(axum::middleware::map_response(protect))
        .layer(axum::middleware::from_fn(wording::provide))
}

/// Every collection of tokens has the same pages.
fn collection(kind: Kind) -> Router {
    Router::new()
        .route("/", get(list::show).post(list::search))
        .route("/new", get(create::offer).post(create::accept))
        .route("/tokens/{id}", get(details::show))
        .route("/tokens/{id}/revoke", get(changes::ask_revoke).post(changes::revoke))
        .route("/tokens/{id}/rotate", get(changes::ask_rotate).post(changes::rotate))
        .layer(Extension(kind))
}

async fn protect(mut response: Response) -> Response {
    // With `no-referrer`, browsers would hide the origin of our own forms from us.
    for (name, value) in [
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_FRAME_OPTIONS, "DENY"),
        (REFERRER_POLICY, "same-origin"),
        // A window of the app's, on the same origin, gets no handle to a console that it opens.
        (OPENER_POLICY, "same-origin"),
    ] {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}

/// A client may have opened these pages in a popup, and takes losing sight of it for a cancellation.
async fn keep_opener(mut response: Response) -> Response {
    response.headers_mut().insert(OPENER_POLICY, HeaderValue::from_static("unsafe-none"));
    response
}
