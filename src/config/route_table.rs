//! A route's keys as the file has them, and `[route_defaults]`.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::access::Access;
use super::quota::Concurrent;
use super::{mcp, references};
use crate::input::{OneOrMany, Size};
use crate::limit::Limit;
use crate::policy::{Challenge, Cost, Enforcement, PathPattern};
use crate::token::Scope;

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Table {
    pub path: Option<PathPattern>,
    pub host: Option<String>,
    pub upstream: Option<String>,
    pub read: Option<OneOrMany<Scope>>,
    pub write: Option<OneOrMany<Scope>>,
    pub upgrade: Option<OneOrMany<Scope>>,
    pub methods: Option<BTreeMap<String, OneOrMany<Scope>>>,
    pub public: Option<Public>,
    pub optional: Option<bool>,
    pub account: Option<bool>,
    pub encoded_slashes: Option<bool>,
    pub lenient: Option<bool>,
    pub strip_prefix: Option<PathPattern>,
    pub mode: Option<Enforcement>,
    pub sign_in: Option<bool>,
    pub challenge: Option<Challenge>,
    pub mcp: Option<mcp::Table>,
    pub rate_limit: Option<Limit>,
    pub concurrent: Option<Concurrent>,
    pub cost: Option<Cost>,
    pub board: Option<OneOrMany<references::Table>>,
    pub also: Option<OneOrMany<references::Table>>,
    pub fields: Option<Vec<String>>,
    pub force: Option<BTreeMap<String, toml::Value>>,
    pub unread_bodies: Option<Vec<String>>,
    pub json_only: Option<bool>,
    pub max_body: Option<Size>,
}

#[derive(Clone, Deserialize)]
#[serde(untagged, expecting = "expected true, or a list of methods such as [\"GET\", \"HEAD\"]")]
pub(super) enum Public {
    Always(bool),
    For(Vec<String>),
}

impl Table {
    pub fn is_public(&self) -> bool {
        matches!(self.public, Some(Public::Always(true)))
    }

    pub fn public_methods(&self) -> &[String] {
        if let Some(Public::For(methods)) = &self.public { methods } else { &[] }
    }

    pub fn always_enforces(&self) -> bool {
        self.is_public() || self.sign_in == Some(true) || self.mcp.is_some()
    }

    pub fn has_rules(&self) -> bool {
        self.read.is_some()
            || self.write.is_some()
            || self.upgrade.is_some()
            || self.methods.as_ref().is_some_and(|it| !it.is_empty())
    }

    /// Takes each of `defaults` that it does not set, and that would be no mistake here.
    pub fn inherit(&mut self, defaults: &Self, access: &Access) {
        let Some(path) = self.path.clone() else { return };
        macro_rules! inherit {
            ($($key:ident),+ if $condition:expr) => {
                if $condition {
                    $(self.$key = self.$key.take().or_else(|| defaults.$key.clone());)+
                }
            };
        }
        inherit!(host, upstream, challenge if true);
        inherit!(encoded_slashes if path.open);
        inherit!(lenient if !path.is_literal());
        inherit!(strip_prefix if defaults.strip_prefix.as_ref().is_some_and(|it| path.starts_with(it)));
        let is_open = |it: &Self| {
            it.is_public() || !it.public_methods().is_empty() || it.optional == Some(true)
        };
        let is_free = |it: &Self| !is_open(it) && it.sign_in != Some(true);
        let hides_rules = defaults.is_public() && (self.has_rules() || self.reads_requests());
        inherit!(public if is_free(self) && self.mcp.is_none() && !hides_rules);
        inherit!(optional if is_free(self));
        inherit!(sign_in if is_free(self));
        inherit!(mode if !self.always_enforces());
        inherit!(rate_limit, concurrent, cost if !self.is_public());
        if self.is_public() || self.mcp.is_some() {
            return;
        }
        inherit!(read, write, upgrade, methods, force if true);
        let names_board = access.board_params.iter().all(|name| path.position(name).is_some());
        let is_pinned = names_board || path.position(&access.organization_param).is_some();
        let fitting = |list: &Option<OneOrMany<references::Table>>| {
            let all = list.iter().flat_map(|list| &list.0);
            Vec::from_iter(all.filter(|it| it.fits(&path)).map(references::Table::as_default))
        };
        if self.board.is_none() && !is_pinned && self.account != Some(true) {
            self.board = Some(OneOrMany(fitting(&defaults.board))).filter(|it| !it.0.is_empty());
        }
        inherit!(account if !names_board && (!is_pinned || self.board.is_some()));
        // A route may say again what the defaults do, as its board or with other keys.
        let mut also = fitting(&defaults.also);
        let own = Vec::from_iter(self.board.iter().chain(&self.also).flat_map(|list| &list.0));
        also.retain(|added| own.iter().all(|it| !it.reads_the_same_as(added)));
        if let Some(force) =
            self.force.as_mut().filter(|force| Some(&**force) == defaults.force.as_ref())
        {
            force.retain(|name, _| own.iter().all(|it| it.query() != Some(name)));
        }
        if !also.is_empty() {
            self.also.get_or_insert(OneOrMany(Vec::new())).0.extend(also);
        }
        if let Some(fields) = &defaults.fields {
            self.fields.get_or_insert_default().extend(fields.iter().cloned());
        }
        inherit!(unread_bodies, json_only, max_body if self.reads_requests());
    }

    pub fn reads_requests(&self) -> bool {
        self.board.is_some()
            || self.also.is_some()
            || self.fields.is_some()
            || self.force.as_ref().is_some_and(|it| !it.is_empty())
    }
}
