//! Trust entries that load, but admit more jobs than their author probably means.

use serde_json::json;

use crate::config::claims::Wanted;
use crate::config::{Claim, ClaimRules};

/// The claims by which the common issuers name a project, its owner or one workload.
const NAMING_CLAIMS: [&str; 27] = [
    "sub",
    "email",
    "client_id",
    "azp",
    "appid",
    "oid",
    "repository",
    "repository_id",
    "repository_owner",
    "repository_owner_id",
    "workflow_ref",
    "project_id",
    "project_path",
    "namespace_id",
    "namespace_path",
    "job_project_id",
    "job_project_path",
    "pipeline_slug",
    "repositoryUuid",
    "terraform_workspace_id",
    "terraform_project_id",
    "oidc.circleci.com/project-id",
    "/oidc.circleci.com~1project-id",
    "/kubernetes.io/namespace",
    "/kubernetes.io/serviceaccount/uid",
    "/kubernetes.io/pod/uid",
    "/google/compute_engine/project_id",
];

/// What every subject of GitHub, GitLab or Kubernetes starts with.
const SUBJECT_PREFIXES: [&str; 3] = ["repo:", "project_path:", "system:serviceaccount:"];

pub(super) fn about(name: &str, issuer: &str, claims: &ClaimRules) -> Vec<String> {
    let mut warnings = Vec::new();
    if !claims.0.iter().any(|(claim, wanted)| pins(claim, wanted)) {
        warnings.push(format!(
            "the trust entry {name} pins no project or subject, so it admits every project or workload of {issuer} whose claims match; add an exact sub, project_id or repository_id to claims"
        ));
    }
    if is_github(issuer, claims) && admits_event(claims, "pull_request_target") {
        warnings.push(format!(
            "the trust entry {name} admits GitHub's pull_request_target jobs, which a stranger's pull request starts with the ref of your own branch; add event_name to claims, such as event_name = \"push\""
        ));
    }
    warnings
}

fn is_named(claim: &Claim, name: &str) -> bool {
    claim.name().trim_start_matches('/') == name.trim_start_matches('/')
}

fn pins(claim: &Claim, wanted: &Wanted) -> bool {
    match wanted {
        _ if !NAMING_CLAIMS.iter().any(|name| is_named(claim, name)) => false,
        Wanted::AnyOf(choices) => choices.iter().all(|choice| pins(claim, choice)),
        // A pattern must spell out a whole owner, as `acme/*` does and `acme*` does not.
        Wanted::Text(pattern) if let Some((start, _)) = pattern.split_once('*') => {
            let path = match is_named(claim, "sub") {
                true => SUBJECT_PREFIXES.iter().find_map(|prefix| start.strip_prefix(prefix)),
                false => Some(start),
            };
            path.is_some_and(|path| path.contains(['/', ':']))
        }
        _ => true,
    }
}

/// GitHub's own, an enterprise's, or another that uses its claims.
fn is_github(issuer: &str, claims: &ClaimRules) -> bool {
    issuer.to_ascii_lowercase().starts_with("https://token.actions.")
        || issuer.trim_end_matches('/').ends_with("/_services/token")
        || claims.0.keys().any(|claim| {
            ["repository", "repository_id", "repository_owner", "repository_owner_id"]
                .iter()
                .any(|name| is_named(claim, name))
        })
}

fn admits_event(claims: &ClaimRules, event: &str) -> bool {
    let mut on_event = claims.clone();
    on_event.0.retain(|claim, _| is_named(claim, "event_name"));
    on_event.unmet_by(&json!({ "event_name": event })).is_none()
}
