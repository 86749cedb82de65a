//! The `WWW-Authenticate` headers of a refusal on a route.

use http::header::WWW_AUTHENTICATE;
use http::{HeaderMap, HeaderValue, StatusCode};

use crate::config::Config;
use crate::endpoints::Problem;
use crate::gate::{ParsedRequest, Verdict};
use crate::oauth::{METADATA_PATH, Resources};
use crate::policy::{Challenge, Denial, Route};
use crate::token::Scope;

/// `headers` already has the problem's own challenge, if it has one.
pub fn add_challenges(
    headers: &mut HeaderMap,
    config: &Config,
    verdict: &Verdict<'_>,
    problem: &Problem,
) {
    let Some((request, route)) = verdict.request.as_ref().and_then(|it| Some((it, it.route()?)))
    else {
        return;
    };
    if config.oauth.is_some()
        && let Some(plain) = headers.remove(WWW_AUTHENTICATE)
        && let Some(challenge) = for_oauth(config, verdict, request, route, problem, &plain)
    {
        headers.extend(HeaderValue::try_from(challenge).map(|value| (WWW_AUTHENTICATE, value)));
    }
    if problem.status == StatusCode::UNAUTHORIZED && route.challenge == Challenge::Basic {
        headers.append(
            WWW_AUTHENTICATE,
            HeaderValue::from_static(r#"Basic realm="tollgate", charset="UTF-8""#),
        );
    }
}

fn for_oauth(
    config: &Config,
    verdict: &Verdict<'_>,
    request: &ParsedRequest<'_>,
    route: &Route,
    problem: &Problem,
    plain: &HeaderValue,
) -> Option<String> {
    let start = match problem.denial() {
        // Asking the person again cannot give a client what their role lacks.
        Some(Denial::RoleLacks(_))
            if verdict.principal().is_some_and(|it| it.delegation().is_some()) =>
        {
            return None;
        }
        // All that the call needs, so that one more round of consent is enough.
        Some(Denial::TokenLacks(lacked)) => {
            let needed = needed_scopes(verdict, request, route)
                .filter(|all| all.contains(lacked))
                .unwrap_or(std::slice::from_ref(lacked));
            format!(
                r#"Bearer realm="tollgate", error="insufficient_scope", scope="{}""#,
                Vec::from_iter(needed.iter().map(Scope::as_str)).join(" ")
            )
        }
        _ => plain.to_str().ok()?.into(),
    };
    // An MCP client checks that the resource is the very URL that it was given.
    let is_quotable = request
        .target
        .path
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"/-._~".contains(&byte));
    let path = if route.mcp.is_some() && is_quotable && request.target.path != "/" {
        request.target.path.into()
    } else {
        route.path.literal_start()
    };
    let origin = Resources(config).origin_for(request.authority);
    Some(format!(r#"{start}, resource_metadata="{origin}{METADATA_PATH}{path}""#))
}

fn needed_scopes<'a>(
    verdict: &Verdict<'_>,
    request: &ParsedRequest<'_>,
    route: &'a Route,
) -> Option<&'a [Scope]> {
    match &route.mcp {
        Some(mcp) => verdict.message.as_ref()?.needs(mcp),
        None if request.wants_websocket() && route.upgrade.is_some() => route.upgrade.as_deref(),
        None => route.needs(request.method),
    }
}
