//! `[[routes]]`: the route table.

use std::collections::BTreeMap;

use toml::Spanned;

use super::access::Access;
use super::references::{Context, Keys, method};
use super::route_table::Table;
use super::{Server, Source, Upstream};
use crate::input::OneOrMany;
use crate::policy::{
    Enforcement, Exposure, Mount, PathPattern, Route, Router, host_matches, host_name,
};
use crate::string_types::{Invalid, invalid, suggestion};

pub(super) fn apply_defaults(
    tables: &mut [Spanned<Table>],
    defaults: Option<Spanned<Table>>,
    access: &Access,
    source: &Source,
) -> Result<(), Invalid> {
    let Some(defaults) = defaults else { return Ok(()) };
    if defaults.get_ref().path.is_some() || defaults.get_ref().mcp.is_some() {
        return Err(
            source.error(&defaults, "[route_defaults] takes any key of a route but path and mcp")
        );
    }
    let Table { board, also, .. } = defaults.get_ref();
    for reference in board.iter().chain(also).flat_map(|list| &list.0) {
        let mut paths = tables.iter().filter_map(|table| table.get_ref().path.as_ref());
        if let Some(name) = reference.path_parameter()
            && !paths.any(|path| reference.fits(path))
        {
            source.warn(&defaults, format!("no route's path has {{{name}}}, so that reference in [route_defaults] has no effect"));
        }
    }
    tables.iter_mut().for_each(|table| table.get_mut().inherit(defaults.get_ref(), access));
    Ok(())
}

pub(super) fn check(
    tables: Vec<Spanned<Table>>,
    context: &Context<'_>,
    upstreams: &[Upstream],
    source: &Source,
) -> Result<Router, Invalid> {
    let mut places = Vec::new();
    for table in &tables {
        let Table { path, encoded_slashes, lenient, rate_limit, concurrent, cost, .. } =
            table.get_ref();
        let path = path.as_ref().ok_or_else(|| source.error(table, "missing field `path`"))?;
        places.push((table.span(), path.clone()));
        if *encoded_slashes == Some(true) && !path.open {
            source
                .warn(table, format!("encoded_slashes has no effect on {path}, which has no /**"));
        }
        if table.get_ref().mode == Some(Enforcement::Observe) && table.get_ref().always_enforces() {
            source.warn(table, format!("mode = \"observe\" has no effect on {path}: public, sign_in and MCP routes always enforce"));
        }
        if table.get_ref().is_public() && rate_limit.as_ref().is_some_and(|limit| !limit.is_off()) {
            source.warn(
                table,
                format!(
                    "rate_limit has no effect on {path}, which is public; see rate_limit.anonymous"
                ),
            );
        }
        if table.get_ref().is_public() && (concurrent.is_some() || cost.is_some()) {
            source.warn(
                table,
                format!("cost and concurrent have no effect on {path}, which is public"),
            );
        }
        if *lenient == Some(true) && path.is_literal() {
            source.warn(
                table,
                format!("lenient has no effect on {path}, which has no /** and no parameter"),
            );
        }
    }
    let routes = tables.into_iter().zip(&places).map(|(table, (_, path))| {
        source.at(table, |table| table.check(path.clone(), context, upstreams))
    });
    Router::new(routes.collect::<Result<_, _>>()?).map_err(|(first, second)| {
        let ((first_at, first), (second_at, second)) = (&places[first], &places[second]);
        let line = source.document.line(first_at);
        let message = format!(
            "the route {second} clashes with {first} on line {line}: they match the same requests; merge them into one"
        );
        source.document.error(second_at, message)
    })
}

/// A session is a cookie of `public_url`, so it reaches no other host.
pub(super) fn check_sign_in(
    tables: &[Spanned<Table>],
    has_oidc: bool,
    server: &Server,
    source: &Source,
) -> Result<(), Invalid> {
    let public_url = server.public_url.as_ref().and_then(|url| url.as_str().split_once("://"));
    let public_host =
        public_url.and_then(|(_, authority)| host_name(authority)).unwrap_or_default();
    for table in tables.iter().filter(|table| table.get_ref().sign_in == Some(true)) {
        if !has_oidc {
            return Err(source.error(table, "sign_in = true needs [sign_in.oidc]"));
        }
        if table
            .get_ref()
            .host
            .as_deref()
            .is_some_and(|own| host(own).is_ok_and(|own| !host_matches(&own, &public_host)))
        {
            return Err(
                source.error(table, "sign_in = true works only on the host of server.public_url")
            );
        }
    }
    Ok(())
}

impl Table {
    /// Keys that do not go together.
    fn mistake(
        &self,
        path: &PathPattern,
        has_board: bool,
        has_organization: bool,
    ) -> Option<&'static str> {
        let is_pinned = has_board || has_organization;
        let (reads_requests, has_rules) = (self.reads_requests(), self.has_rules());
        let [optional, sign_in, account] =
            [self.optional, self.sign_in, self.account].map(|it| it == Some(true));
        let (speaks_mcp, partly_public) = (self.mcp.is_some(), !self.public_methods().is_empty());
        Some(if path.as_str().split('/').nth(1) == Some("_tollgate") {
            "is under Tollgate's own /_tollgate/"
        } else if (self.is_public() || partly_public) && optional {
            "is both public and optional; keep one"
        } else if sign_in && (self.is_public() || partly_public || optional) {
            "has sign_in = true, so it cannot be public or optional"
        } else if (self.is_public() && has_rules)
            || ((self.is_public() || partly_public) && speaks_mcp)
        {
            "is public, so its scopes would never be checked; remove one or the other"
        } else if !(self.is_public() || partly_public || optional || has_rules || speaks_mcp) {
            "admits nobody; give it read, write, methods or public = true"
        } else if speaks_mcp && has_rules {
            "speaks MCP, where scopes belong to tools; remove read, write, upgrade and methods"
        } else if speaks_mcp && is_pinned {
            "speaks MCP, where a tool's argument names the board or organization, not the path"
        } else if speaks_mcp && reads_requests {
            "speaks MCP, where board and also belong to a tool, and there is no fields or force"
        } else if self.is_public() && reads_requests {
            "is public, so its requests are not read; remove board, also, fields and force"
        } else if account && (has_board || has_organization && self.board.is_none()) {
            "names a board or an organization, so it cannot say account = true"
        } else if self.strip_prefix.as_ref().is_some_and(|prefix| !path.starts_with(prefix)) {
            "does not start with its strip_prefix, which must be whole segments with no parameter"
        } else {
            return None;
        })
    }

    /// The positions of the segments that name the board, and of the one that names the organization.
    fn pins(
        &self,
        path: &PathPattern,
        access: &Access,
    ) -> Result<(Vec<usize>, Option<usize>), Invalid> {
        let board_at =
            Vec::from_iter(access.board_params.iter().filter_map(|name| path.position(name)));
        let organization_at = path.position(&access.organization_param);
        let missing = access.board_params.iter().find(|name| path.position(name).is_none());
        match missing.filter(|_| !board_at.is_empty()) {
            None => Ok((board_at, organization_at)),
            // In `/users/{owner}` the owner is no organization, even if it is one elsewhere.
            Some(_) if self.account == Some(true) => {
                Ok((Vec::new(), organization_at.filter(|at| !board_at.contains(at))))
            }
            Some(_) if organization_at.is_some() || self.is_public() || self.board.is_some() => {
                Ok((Vec::new(), organization_at))
            }
            Some(name) => Err(invalid!(
                "the route {} has only a part of access.board_param, so it would not be pinned; add {{{name}}}, or say account = true",
                path
            )),
        }
    }

    fn check(
        self,
        path: PathPattern,
        context: &Context<'_>,
        upstreams: &[Upstream],
    ) -> Result<Route, Invalid> {
        let access = context.access;
        let (board_at, organization_at) = self.pins(&path, access)?;
        if let Some(mistake) = self.mistake(&path, !board_at.is_empty(), organization_at.is_some())
        {
            return Err(invalid!("the route {} {mistake}", path));
        }
        let exposure = match (self.is_public(), self.optional == Some(true)) {
            (true, _) => Exposure::Public,
            (_, true) => Exposure::Optional,
            _ => Exposure::Protected,
        };
        let mode = if self.always_enforces() {
            Enforcement::Enforce
        } else {
            self.mode.unwrap_or(access.mode)
        };
        let public_methods = self.public_methods().iter().map(|name| {
            method(name).ok_or_else(|| invalid!("{name:?} in public is not one HTTP method"))
        });
        let public_methods = public_methods.collect::<Result<Vec<_>, _>>()?;
        let mut methods = BTreeMap::new();
        for (name, OneOrMany(needs)) in self.methods.unwrap_or_default() {
            if method(&name).is_some_and(|method| public_methods.contains(&method)) {
                return Err(invalid!(
                    "{name} is public, so its rule in methods would never be checked; keep one"
                ));
            }
            if method(&name).is_none_or(|method| methods.insert(method, needs).is_some()) {
                return Err(invalid!(
                    "{name:?} in methods is not one HTTP method, or is named twice"
                ));
            }
        }
        let upstream = choose(self.upstream.as_deref(), upstreams)?;
        let prefix =
            self.strip_prefix.as_ref().map_or("", |prefix| prefix.as_str().trim_end_matches('/'));
        let host = self.host.as_deref().map(host).transpose()?;
        let Self { board, also, account, fields, force, unread_bodies, max_body, .. } = self;
        let (account, force, unread_bodies) =
            (account == Some(true), force.unwrap_or_default(), unread_bodies.unwrap_or_default());
        let is_pinned = !board_at.is_empty() && exposure != Exposure::Public;
        let references = Keys {
            board,
            also,
            account,
            fields,
            force,
            unread_bodies,
            json_only: self.json_only == Some(true),
            max_body,
        }
        .check(Some(&path), is_pinned, context)
        .map_err(|error| invalid!("the route {}: {error}", path))?;
        Ok(Route {
            upstream,
            label: format!("{}{}", host.as_deref().unwrap_or_default(), path).into(),
            limit: self.rate_limit.unwrap_or_default(),
            concurrent: self.concurrent.and_then(|most| most.0),
            cost: self.cost.unwrap_or_default(),
            app: upstreams
                .iter()
                .position(|other| other.shares_a_server_with(&upstreams[upstream]))
                .unwrap_or(upstream),
            mount: Mount { prefix: prefix.into(), base: upstreams[upstream].base_path.clone() },
            host,
            exposure,
            public_methods,
            read: self.read.map(|rule| rule.0),
            write: self.write.map(|rule| rule.0),
            upgrade: self.upgrade.map(|rule| rule.0),
            encoded_slashes: self.encoded_slashes.unwrap_or_default(),
            lenient: self.lenient.unwrap_or_default(),
            mode,
            sign_in: self.sign_in.unwrap_or_default(),
            challenge: self.challenge.unwrap_or_default(),
            mcp: self.mcp.map(|table| table.check(context)).transpose()?,
            references: references.map(Box::new),
            path,
            methods,
            board_at,
            organization_at,
        })
    }
}

fn host(text: &str) -> Result<String, Invalid> {
    let text = text.trim();
    let (wildcard, rest) = text.strip_prefix("*.").map_or(("", text), |parent| ("*.", parent));
    let name = host_name(rest)
        .filter(|_| !rest.contains(':') || text.starts_with('[') && text.ends_with(']'));
    name.map(|name| format!("{wildcard}{name}")).ok_or_else(|| {
        invalid!("{text:?} is not a host name or *.name; leave out any scheme or port, and write other scripts in punycode")
    })
}

fn choose(name: Option<&str>, upstreams: &[Upstream]) -> Result<usize, Invalid> {
    let names = || upstreams.iter().map(|upstream| upstream.name.as_str());
    let known = || names().collect::<Vec<_>>().join(", ");
    match name.map(str::trim) {
        None if upstreams.len() == 1 => Ok(0),
        None => {
            Err(invalid!("there are several upstreams, so give this route one of: {}", known()))
        }
        Some(name) => names().position(|known| known == name).ok_or_else(|| {
            let hint = suggestion(name, names());
            invalid!("unknown upstream {name:?}{hint}; there are: {}", known())
        }),
    }
}
