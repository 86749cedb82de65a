//! The resources that a client may ask for: the gateway's origins, and the paths of its routes.

use super::error::{ErrorCode, OAuthError};
use crate::config::Config;
use crate::policy::{Exposure, ResourceUrl, Route, host_matches, host_name};
use crate::token::{Kind, Scopes};

pub const METADATA_PATH: &str = "/.well-known/oauth-protected-resource";

pub struct Resources<'a>(pub &'a Config);

impl Resources<'_> {
    /// It is also the issuer.
    pub fn public_url(&self) -> &str {
        self.0.server.public_url.as_ref().map_or("", |url| url.as_str())
    }

    /// The origin that a request with this `Host` is at. Only a route's host is taken on its word.
    pub fn origin_for(&self, authority: &str) -> String {
        match self.public_url().split_once("://") {
            Some((scheme, own))
                if host_name(own) != host_name(authority)
                    && host_name(authority).is_some_and(|host| self.has_route_for(&host)) =>
            {
                format!("{scheme}://{}", authority.to_ascii_lowercase())
            }
            _ => self.public_url().into(),
        }
    }

    /// With no text it is `public_url`.
    pub fn find(&self, text: Option<&str>) -> Result<ResourceUrl, OAuthError> {
        let resource: ResourceUrl = text
            .unwrap_or(self.public_url())
            .parse()
            .map_err(|error| ErrorCode::InvalidTarget.because(error))?;
        let authority = resource.origin.split_once("://").map_or("", |(_, authority)| authority);
        match self.origin_for(authority) == resource.origin
            && (resource.path.is_empty() || self.routes(&resource).next().is_some())
        {
            true => Ok(resource),
            false => {
                Err(ErrorCode::InvalidTarget.because("the resource is on no route of this gateway"))
            }
        }
    }

    /// The resource that a request names, however often and in whatever spelling (RFC 8707, 2).
    pub fn find_one<'t>(
        &self,
        texts: impl Iterator<Item = &'t str>,
    ) -> Result<Option<ResourceUrl>, OAuthError> {
        let mut named = texts.filter(|text| !text.is_empty()).map(|text| self.find(Some(text)));
        let first = named.next().transpose()?;
        for other in named {
            if Some(other?) != first {
                return Err(ErrorCode::InvalidTarget.because("a token is for one resource"));
            }
        }
        Ok(first)
    }

    /// Those that its routes name, and that a grant may hold.
    pub fn scopes(&self, resource: &ResourceUrl) -> Scopes {
        let named = self.routes(resource).flat_map(Route::scopes).map(|(_, scope)| scope.as_str());
        named.filter(|scope| self.0.rules.kind_may_hold(Kind::Personal, scope)).collect()
    }

    fn routes(&self, resource: &ResourceUrl) -> impl Iterator<Item = &Route> {
        self.0.router.routes().iter().filter(|route| {
            route.exposure != Exposure::Public
                && route.host.as_deref().is_none_or(|host| host_matches(host, &resource.host))
                && route.path.overlaps(&resource.path)
        })
    }

    fn has_route_for(&self, host: &str) -> bool {
        self.0
            .router
            .routes()
            .iter()
            .any(|route| route.host.as_deref().is_some_and(|pattern| host_matches(pattern, host)))
    }
}
