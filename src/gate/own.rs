//! The paths that Tollgate answers itself.

use crate::config::{Config, Endpoint};

const PREFIX: &str = "/_tollgate";

#[derive(Clone, Copy, PartialEq)]
pub enum Own<'a> {
    /// With what follows the endpoint's path.
    Endpoint(Endpoint, &'a str),
    /// With what follows `/_tollgate`.
    Reserved(&'a str),
}

impl<'a> Own<'a> {
    /// The keys that sign assertions.
    pub const KEYS: Self = Self::Reserved("/jwks.json");
    pub const OPENAPI: Self = Self::Reserved("/openapi.json");
    pub const LOGIN: Self = Self::Reserved("/console/login");

    pub(super) fn at(config: &Config, path: &'a str) -> Option<Self> {
        let below = |base: &str| {
            path.strip_prefix(base).filter(|rest| rest.is_empty() || rest.starts_with('/'))
        };
        let endpoints = config.endpoints.iter().filter_map(|(endpoint, base)| {
            let rest = below(base).filter(|rest| rest.is_empty() || endpoint.is_collection())?;
            Some((*endpoint, rest))
        });
        let nearest = endpoints.min_by_key(|(_, rest)| rest.len());
        nearest
            .map(|(endpoint, rest)| Self::Endpoint(endpoint, rest))
            .or_else(|| below(PREFIX).map(Self::Reserved))
    }

    /// Where the router knows it, wherever the configuration has put it.
    pub fn router_path(self) -> String {
        match self {
            Self::Endpoint(endpoint, rest) => [endpoint.default_path(), rest].concat(),
            Self::Reserved(rest) => [PREFIX, rest].concat(),
        }
    }

    pub fn needs_credential(self) -> bool {
        let Self::Reserved(path) = self else { return true };
        ![Self::KEYS, Self::OPENAPI, Self::LOGIN].contains(&self)
            && !path.starts_with("/console/assets/")
    }

    pub fn is_console(self) -> bool {
        matches!(self, Self::Reserved(path) if path == "/console" || path.starts_with("/console/"))
    }
}
