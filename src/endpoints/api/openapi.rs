//! The OpenAPI 3.1 document, generated from the handlers.

use axum::Json;
use utoipa::PartialSchema;
use utoipa::openapi::path::Operation;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{Content, InfoBuilder, OpenApi, Ref, ResponseBuilder, ServerBuilder};

use super::{main_routes, operator};
use crate::config::{Config, MovableEndpoint};
use crate::endpoints::{ApiContext, problem};
use crate::gate::{BuiltinEndpoint, CredentialRule, EndpointPath, ErrorFormat};

const PATH: &str = "/_tollgate/openapi.json";

pub const OPENAPI: BuiltinEndpoint = BuiltinEndpoint {
    path: EndpointPath::Exact(PATH),
    credential: CredentialRule::None,
    errors: ErrorFormat::Json,
};

pub fn routes() -> axum::Router {
    let serve = async |context: ApiContext| Json(document(&context.manager.config));
    axum::Router::new().route(PATH, axum::routing::get(serve))
}

pub fn operations(document: &mut OpenApi) -> impl Iterator<Item = &mut Operation> {
    let items = document.paths.paths.values_mut();
    items
        .flat_map(|item| [&mut item.get, &mut item.put, &mut item.post, &mut item.delete])
        .flatten()
}

fn document(config: &Config) -> OpenApi {
    let requiring = |scheme: &str| Some(vec![SecurityRequirement::new(scheme, [""; 0])]);
    let mut admin = operator::routes().into_openapi();
    for operation in operations(&mut admin) {
        let listener = ServerBuilder::new()
            .url("http://127.0.0.1:9090")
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
    }
    let components = document.components.get_or_insert_default();
    components.schemas.insert("Error".into(), problem::Body::schema());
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
    let movable = [
        MovableEndpoint::Whoami,
        MovableEndpoint::ApiTokens,
        MovableEndpoint::EmbedSessions,
        MovableEndpoint::Embed,
    ];
    let placed =
        std::mem::take(&mut document.paths.paths).into_iter().filter_map(|(path, item)| {
            match movable
                .iter()
                .find_map(|endpoint| Some((*endpoint, path.strip_prefix(endpoint.default_path())?)))
            {
                Some((endpoint, rest)) => Some(([config.endpoint(endpoint)?, rest].concat(), item)),
                None => Some((path, item)),
            }
        });
    document.paths.paths = placed.collect();
}
