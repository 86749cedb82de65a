//! The decision about one request. [`Gate::evaluate`] is the only place that knows the order of
//! the checks: the proxy, the watch on requests under way, `explain` and the benchmarks all call it.

mod anonymous;
mod credentials;
mod endpoint;
mod evaluate;
mod limits;
mod needs;
mod origin;
mod request;
mod verdict;
mod webdav;

pub use endpoint::{BuiltinEndpoint, CredentialRule, EndpointMatch, EndpointPath, ErrorFormat};
pub use evaluate::{Gate, Mode};
pub use limits::spend_as_stranger;
pub use origin::{is_own_origin, is_same_origin};
pub use request::{Destination, ParsedRequest, Request};
pub use verdict::{Access, ImportedKey, Verdict};
pub use webdav::references_for_app;
