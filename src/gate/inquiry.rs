//! One request on its way through the checks.

use super::Gate;
use super::request::{ParsedRequest, Request};
use super::verdict::{Findings, Withheld};
use crate::authn::{EmbedCookie, Extractor};
use crate::config::Config;

#[derive(Clone, Copy)]
pub enum Mode<'f> {
    /// The request spends from its rate limit and its quota, and counts as a use of its token.
    Live,
    /// The same checks, leaving no trace.
    DryRun,
    /// A dry run for a request under way, whose body and lookups have given these findings.
    Again(&'f Findings),
}

pub(super) struct Inquiry<'a, 'r> {
    pub gate: &'r Gate,
    pub config: &'a Config,
    pub request: Request<'a>,
    pub parsed: &'r ParsedRequest<'a>,
    /// Whether it keeps its token from being idle. A request does for as long as it lasts.
    pub is_use: bool,
    pub withheld: Withheld<'a>,
    pub found: Findings,
}

impl<'a, 'r> Inquiry<'a, 'r> {
    pub fn extractor(&self) -> Extractor<'a, 'r> {
        let embed = match self.parsed.matched().map(|it| (it.board(), &it.route.references)) {
            Some((Some(board), Some(references)))
                if !references.list().iter().any(|it| it.is_board && it.via.is_some()) =>
            {
                EmbedCookie::Of(board)
            }
            Some((board, Some(references))) if references.has_board() => {
                EmbedCookie::Likely(board, references)
            }
            Some((Some(board), _)) => EmbedCookie::Of(board),
            _ => EmbedCookie::None,
        };
        let (config, headers) = (self.config, self.parsed.headers);
        Extractor {
            config,
            keyring: &self.gate.keyring,
            headers,
            query: self.parsed.target.query,
            embed,
        }
    }
}
