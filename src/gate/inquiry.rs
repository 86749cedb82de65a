//! One request on its way through the checks.

use super::Gate;
use super::request::{ParsedRequest, Request};
use super::verdict::{Findings, Withheld};
use crate::authn::Extractor;
use crate::config::Config;

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    /// The request spends from its rate limit, and counts as a use of its token.
    Live,
    /// The same checks, leaving no trace.
    DryRun,
}

pub(super) struct Inquiry<'a, 'r> {
    pub gate: &'r Gate,
    pub config: &'a Config,
    pub request: Request<'a>,
    pub parsed: &'r ParsedRequest<'a>,
    pub withheld: Withheld<'a>,
    pub found: Findings,
}

impl<'a, 'r> Inquiry<'a, 'r> {
    pub fn extractor(&self) -> Extractor<'a, 'r> {
        let board = self.parsed.matched().and_then(|matched| matched.board());
        let (config, headers) = (self.config, self.parsed.headers);
        Extractor { config, keyring: &self.gate.keyring, headers, board }
    }
}
