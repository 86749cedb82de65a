//! The `WWW-Authenticate` headers of a refusal on a route.

use http::header::WWW_AUTHENTICATE;
use http::{HeaderMap, HeaderValue, StatusCode};

use crate::config::Config;
use crate::endpoints::Problem;
use crate::gate::{Findings, ParsedRequest, route_needs};
use crate::oauth::{METADATA_PATH, Resources};
use crate::policy::{Challenge, Denial, Route};
use crate::token::Scope;

/// `headers` already has the problem's own challenge, if it has one.
pub fn add_challenges(
    headers: &mut HeaderMap,
    config: &Config,
    request: &ParsedRequest<'_>,
    findings: &Findings,
    problem: &Problem,
) {
    let Some(route) = request.route() else { return };
    if config.oauth.is_some()
        && let Some(plain) = headers.remove(WWW_AUTHENTICATE)
        && let Some(challenge) = for_oauth(config, findings, request, route, problem, &plain)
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
    findings: &Findings,
    request: &ParsedRequest<'_>,
    route: &Route,
    problem: &Problem,
    plain: &HeaderValue,
) -> Option<String> {
    let start = match problem.denial() {
        // Asking the person again cannot give a client what their role lacks.
        Some(Denial::RoleLacks(_))
            if findings.principal().is_some_and(|it| it.proof.delegation().is_some()) =>
        {
            return None;
        }
        // All that the call needs, so that one more round of consent is enough.
        Some(Denial::TokenLacks(lacked)) => {
            let needed = route_needs(route, request, findings.message.as_deref())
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
