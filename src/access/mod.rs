//! The rules: who may do what, where. No I/O and no async; time is an argument.

mod ask;
mod decision;
mod denial;
mod embedding;
mod grant;
mod holding;
mod pattern;
mod principal;
mod route;
mod router;
mod rules;
mod target;

pub use ask::{Ask, Place};
pub use decision::{Admitted, Pass, admit};
pub use denial::{Check, Denial};
pub use embedding::{check_embed_maker, may_embed};
pub use grant::{Authority, GrantError, Wanted};
pub use pattern::PathPattern;
pub use principal::{Embedded, Principal};
pub use route::{Exposure, Mcp, Needs, Route, RouteKind, Tool};
pub use router::{Matched, Router};
pub use rules::{Membership, Rules, RulesDraft};
pub use target::{Target, host_name};
