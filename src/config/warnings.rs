//! What a configuration may say, but probably does not mean. Most of it lets a token do more than
//! its scopes say.

use std::collections::HashMap;

use super::Upstream;
use super::access::Access;
use crate::directory::Role;
use crate::policy::{Enforcement, Exposure, Place, Route, Rules};

pub(super) struct Review<'a> {
    pub routes: &'a [Route],
    pub upstreams: &'a [Upstream],
    pub rules: &'a Rules,
    pub access: &'a Access,
}

impl Review<'_> {
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings =
            Vec::from_iter(self.routes.iter().filter_map(|route| self.public_wildcard(route)));
        for route in self.routes {
            warnings.extend(self.misspelled_pins(route));
            warnings.extend(self.weak_writes(route));
            warnings.extend(open_mcp_methods(route));
            warnings.extend(readable_unread_bodies(route));
        }
        warnings.extend(self.unused_pin());
        warnings.extend(boards_in_a_gets_body(self.routes));
        warnings.extend(self.observed());
        warnings.extend(
            self.upstreams.iter().enumerate().flat_map(|(index, it)| self.mapped_secret(index, it)),
        );
        warnings.extend(self.second_doors());
        if self.rules.check_role(&Role::default()).is_err() {
            warnings.push(
                "[roles] has no \"member\", so a user with the default role holds nothing".into(),
            );
        }
        warnings
    }

    fn observed(&self) -> Option<String> {
        let mut observed = self.routes.iter().filter(|route| route.mode == Enforcement::Observe);
        let first = &observed.next()?.label;
        Some(match observed.count() {
            0 => {
                format!("{first} is in observe mode: it forwards the requests that it would refuse")
            }
            more => format!(
                "{first} and {more} more are in observe mode: they forward the requests that they would refuse"
            ),
        })
    }

    fn public_wildcard(&self, open: &Route) -> Option<String> {
        if !open.path.open || (open.exposure != Exposure::Public && open.public_methods.is_empty())
        {
            return None;
        }
        let inner = self.routes.iter().find(|route| {
            route.exposure != Exposure::Public
                && !std::ptr::eq(*route, open)
                && (open.host.is_none() || route.host.is_none() || open.host == route.host)
                && open.path.encloses(&route.path)
        })?;
        let (open, inner) = (&open.label, &inner.label);
        Some(format!(
            "the public wildcard {open} encloses protected routes such as {inner}: a path that they miss is open to everyone"
        ))
    }

    fn misspelled_pins(&self, route: &Route) -> Vec<String> {
        let simplified =
            |name: &str| name.to_lowercase().replace(|it: char| !it.is_alphanumeric(), "");
        let pins = self.access.board_params.iter().chain([&self.access.organization_param]);
        let is_read = |name: &str| {
            route
                .references
                .iter()
                .flat_map(|it| it.list())
                .any(|it| matches!(&it.place, Place::Path(read, _) if read == name))
        };
        let misspelled = pins.filter_map(|pin| {
            let name = route.path.parameters().find(|name| {
                name != pin && !is_read(name) && simplified(name) == simplified(pin)
            })?;
            Some(format!("{} has {{{name}}}, not {{{pin}}}, so it is not pinned", route.label))
        });
        misspelled.collect()
    }

    /// The default may well go unused, where every board is named by a reference.
    fn unused_pin(&self) -> Option<String> {
        let is_used = |pin: &str| self.routes.iter().any(|it| it.path.position(pin).is_some());
        let pin = self.access.board_params.iter().find(|pin| *pin != "boardId" && !is_used(pin))?;
        Some(format!("access.board_param pins nothing, since no route's path has {{{pin}}}"))
    }

    /// A POST that only reads is common, and is said with `methods`.
    fn weak_writes(&self, route: &Route) -> Option<String> {
        let changing = ["PUT", "PATCH", "DELETE"]
            .into_iter()
            .filter_map(|method| Some((method, route.methods.get(method)?)));
        let general = [("write", &route.write), ("upgrade", &route.upgrade)].into_iter();
        let mut rules =
            general.filter_map(|(name, scopes)| Some((name, scopes.as_ref()?))).chain(changing);
        // A read scope for upgrades is a choice: it says that these sockets only read.
        let (name, _) = rules.find(|(name, scopes)| {
            self.rules.only_reads(scopes) && (*name != "upgrade" || scopes.is_empty())
        })?;
        Some(format!(
            "a read-only token passes the {name} rule of {}; give it a write scope",
            route.label
        ))
    }

    /// An app that is sent its own key takes every caller for that key's owner.
    fn mapped_secret(&self, index: usize, upstream: &Upstream) -> Vec<String> {
        let routes = || {
            self.routes
                .iter()
                .filter(move |route| upstream.maps_a_secret && route.upstream == index)
        };
        let name = &upstream.name;
        let is_open = |route: &&Route| {
            route.exposure != Exposure::Protected || !route.public_methods.is_empty()
        };
        let cookies = routes().find(is_open).filter(|_| !upstream.drop_cookies).map(|route| {
            format!("the upstream {name} is sent a secret, and {} is {}: a session cookie that the app gives to a token would work there, with no scopes and after revocation; set drop_cookies = true", route.label, if route.exposure == Exposure::Optional { "optional" } else { "public" })
        });
        let sockets = routes().find(|route| route.upgrade.is_none() && route.read.is_some()).map(|route| {
            format!("the upstream {name} is sent a secret, and {} has no upgrade rule: a read-only token may open a WebSocket there and do all that the secret can; set upgrade", route.label)
        });
        cookies.into_iter().chain(sockets).collect()
    }

    /// Two routes that reach the very same paths of one app, of which neither is more specific.
    fn second_doors(&self) -> Vec<String> {
        let mut seen = HashMap::<_, &Route>::new();
        let doors = self.routes.iter().filter_map(|route| {
            let other = *seen.entry((route.app, route.app_pattern().shape())).or_insert(route);
            let alike = (other.exposure, &other.read, &other.write, &other.upgrade, &other.methods, &other.public_methods, rules_of(other))
                == (route.exposure, &route.read, &route.write, &route.upgrade, &route.methods, &route.public_methods, rules_of(route));
            (other.mount != route.mount && !alike).then(|| {
                format!("{} and {} reach the same paths of one app under different rules, so the weaker rule is enough for both", other.label, route.label)
            })
        });
        doors.collect()
    }
}

fn open_mcp_methods(route: &Route) -> Option<String> {
    let mut open = route.mcp.as_ref()?.open_methods.iter();
    let method =
        open.find(|name| matches!(name.as_str(), "resources/read" | "prompts/get" | "tasks/list"))?;
    Some(format!(
        "mcp.open_methods of {} lets any token send {method}, whatever its scopes and board; move it to mcp.methods",
        route.label
    ))
}

fn rules_of(route: &Route) -> Option<u64> {
    route.references.as_ref().map(|references| references.fingerprint)
}

fn readable_unread_bodies(route: &Route) -> Option<String> {
    let mut unread = route.references.as_ref()?.declared.unread_bodies.iter();
    let is_parsed = |it: &&String| {
        ["multipart/", "*/", "application/*", "json", "xml", "form-"]
            .iter()
            .any(|part| it.contains(part))
    };
    Some(format!(
        "{} lets {} through unread; if the app takes parameters from such a body, they can name another board",
        route.label,
        unread.find(is_parsed)?
    ))
}

/// An app that ignores the body of a GET would take such a request to be about every board.
fn boards_in_a_gets_body(routes: &[Route]) -> Option<String> {
    let mut found = routes.iter().filter(|it| it.needs("GET").is_some()).filter_map(|route| {
        let mut all = route.references.as_ref()?.list().iter();
        all.find(|it| it.is_board && it.methods.is_empty() && matches!(it.place, Place::Body(_)))
            .map(|it| (&route.label, &it.place))
    });
    let (label, place) = found.next()?;
    let others = match found.count() {
        0 => String::new(),
        more => format!(", and those of {more} more routes"),
    };
    Some(format!(
        "a GET of {label} may name its board by {place}, which most apps do not read there; give methods to that reference{others}"
    ))
}
