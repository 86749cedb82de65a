//! The operator API, on the admin listener.

mod directory;
mod tokens;

use utoipa_axum::router::OpenApiRouter;

pub fn routes() -> OpenApiRouter {
    directory::routes().merge(tokens::routes()).merge(super::grants::operator_routes())
}
