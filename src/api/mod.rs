//! Tollgate's own HTTP endpoints: axum routers, served in process. By the time a handler runs,
//! the proxy has made checks 2 to 6 and read the body.

mod embed;
mod extract;
mod openapi;
mod operator;
mod problem;
mod records;
mod service_tokens;
mod tokens;
mod whoami;

use axum::Router;
pub use embed::SEGMENT;
pub use extract::{Ids, Visit};
pub use problem::{Problem, sentence};
pub use records::{AuditRecord, List, TokenRecord};
use utoipa_axum::router::OpenApiRouter;

use crate::gate::Own;

pub struct Api {
    pub main: Router,
    pub operator: Router,
}

impl Api {
    pub fn new(console: Router) -> Self {
        let (main, operator) = (console.merge(main_routes()), operator::routes().into());
        Self {
            main: main.route(&Own::OPENAPI.router_path(), axum::routing::get(openapi::serve)),
            operator,
        }
    }
}

fn main_routes() -> OpenApiRouter {
    whoami::routes().merge(tokens::routes()).merge(service_tokens::routes()).merge(embed::routes())
}

type Result<T> = std::result::Result<T, Problem>;
