//! The decision about one request. [`Gate::evaluate`] is the only place that knows the order of
//! the checks: the proxy, the watch on requests under way, `explain` and the benchmarks all call it.

mod anonymous;
mod credentials;
mod dues;
mod endpoint;
mod evaluate;
mod inquiry;
mod limits;
mod naming;
mod needs;
mod origin;
mod references;
mod request;
#[cfg(test)]
mod tests;
mod verdict;
mod webdav;

use std::sync::Arc;

pub use anonymous::is_tolerated;
pub use dues::cost_of;
pub use endpoint::{BuiltinEndpoint, CredentialRule, EndpointMatch, EndpointPath, ErrorFormat};
pub use evaluate::NO_BODY;
pub use inquiry::Mode;
pub use naming::{Edits, references_of};
pub use needs::route_needs;
pub use origin::{is_own_origin, is_same_origin};
pub use request::{Body, Destination, ParsedRequest, Request, opens_page};
pub use verdict::{Decision, Findings, ImportedKey, Permit, Verdict};
pub use webdav::references_for_app;

use crate::authn::Authenticator;

use crate::limit::{Limiter, SharedLimits};
use crate::lookup::Finders;
use crate::manage::Manager;
use crate::quota::Ledger;
use crate::token::Keyring;
use crate::usage::Usage;

pub struct Gate {
    pub authenticator: Arc<Authenticator>,
    pub limiter: Arc<Limiter>,
    pub ledger: Arc<Ledger>,
    pub usage: Usage,
    pub finders: Finders,
    pub keyring: Arc<Keyring>,
    endpoints: &'static [BuiltinEndpoint],
}

impl Gate {
    pub fn new(
        manager: &Manager,
        shared: Option<Arc<SharedLimits>>,
        endpoints: &'static [BuiltinEndpoint],
    ) -> Self {
        let Manager { config, store, keyring, ledger } = manager.clone();
        let (limiter, usage) = (Arc::new(Limiter::new(shared)), Usage::new(store.clone()));
        let authenticator =
            Authenticator::new(&config, store, Arc::clone(&keyring), Arc::clone(&limiter)).into();
        Self { authenticator, limiter, ledger, usage, finders: Finders::new(), keyring, endpoints }
    }

    /// Whether the records that a verdict rests on are still what a look-up would give.
    pub fn is_current(&self, findings: &Findings) -> bool {
        let named = findings.reading.iter().flat_map(|reading| &reading.boards);
        let boards = findings.board.iter().chain(named).map(|board| &**board);
        findings.caller.as_ref().is_none_or(|caller| self.authenticator.are_current(caller, boards))
    }
}
