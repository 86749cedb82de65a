//! The OpenAPI 3.1 document, generated from the handlers.

use axum::Json;
use utoipa::PartialSchema;
use utoipa::openapi::request_body::RequestBodyBuilder;
use utoipa_axum::router::OpenApiRouter;

use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{
    Content, InfoBuilder, OpenApi, Ref, Required, ResponseBuilder, ServerBuilder,
};

use super::tokens::operations;
use super::{AuditRecord, List, embed, found, grants, operator, service_tokens, tokens, whoami};
use crate::config::{Config, MovableEndpoint, local_address};
use crate::endpoints::{ApiContext, problem};
use crate::gate::{BuiltinEndpoint, CredentialRule, EndpointPath};

const PATH: &str = "/_tollgate/openapi.json";

pub const OPENAPI: BuiltinEndpoint =
    BuiltinEndpoint::json(EndpointPath::Exact(PATH), CredentialRule::None);

pub fn routes() -> axum::Router {
    let serve = async |context: ApiContext| Json(document(&context.manager.config));
    axum::Router::new().route(PATH, axum::routing::get(serve))
}

/// The routes of the main listener that the document describes.
pub fn main_routes() -> OpenApiRouter {
    whoami::routes()
        .merge(tokens::routes())
        .merge(service_tokens::routes())
        .merge(embed::routes())
        .merge(grants::routes())
        .merge(found::routes())
}

fn document(config: &Config) -> OpenApi {
    let requiring = |scheme: &str| Some(vec![SecurityRequirement::new(scheme, [""; 0])]);
    let mut admin = operator::routes().into_openapi();
    let address = local_address(config.server.admin_address);
    for operation in operations(&mut admin) {
        let listener = ServerBuilder::new()
            .url(format!("http://{address}"))
            .description(Some("The admin listener"));
        operation.servers = Some(vec![listener.build()]);
        operation.tags = Some(vec!["Operator".into()]);
        operation.security = requiring("adminKey");
    }
    let mut document = main_routes().into_openapi();
    place_endpoints(&mut document, config);
    document.merge(admin);
    document.info = InfoBuilder::new().title("Tollgate").version(env!("CARGO_PKG_VERSION")).build();
    document.security = requiring("bearer");
    let error = Content::new(Some(Ref::from_schema_name("Error")));
    let error =
        ResponseBuilder::new().description("An error").content("application/json", error).build();
    for operation in operations(&mut document) {
        operation.responses.responses.insert("default".into(), error.clone().into());
        // A rotation's body may be left out, but it may not be `null`.
        if operation.operation_id.as_ref().is_some_and(|id| id.starts_with("rotate")) {
            let schema = Content::new(Some(Ref::from_schema_name("RotateToken")));
            let body = RequestBodyBuilder::new()
                .content("application/json", schema)
                .required(Some(Required::False));
            operation.request_body = Some(body.build().into());
        }
    }
    let components = document.components.get_or_insert_default();
    components.schemas.insert("Error".into(), problem::Body::schema());
    // Clients that were generated from release 0.1 know a page of token events by this name.
    components.schemas.insert("List_AuditRecord".into(), List::<AuditRecord>::schema());
    for scheme in ["bearer", "adminKey"] {
        components
            .add_security_scheme(scheme, SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)));
    }
    // The path gives these their id, so a request need not.
    for name in ["User", "OrganizationEntry", "BoardEntry"] {
        if let Some(utoipa::openapi::RefOr::T(utoipa::openapi::Schema::Object(record))) =
            components.schemas.get_mut(name)
        {
            record.required.retain(|field| field != "id");
        }
    }
    document
}

/// Moves or drops the endpoints that `[endpoints]` does.
fn place_endpoints(document: &mut OpenApi, config: &Config) {
    use MovableEndpoint::*;
    let place = |path: String| {
        let rest = |endpoint: MovableEndpoint| {
            Some((endpoint, path.strip_prefix(endpoint.default_path())?))
        };
        match [Whoami, ApiTokens, EmbedSessions, Embed].into_iter().find_map(rest) {
            Some((endpoint, rest)) => Some([config.endpoint(endpoint)?, rest].concat()),
            None => Some(path),
        }
    };
    let paths = std::mem::take(&mut document.paths.paths).into_iter();
    document.paths.paths = paths.filter_map(|(path, item)| Some((place(path)?, item))).collect();
}
