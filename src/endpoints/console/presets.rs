//! The presets that a form offers, under labels that promise no more than each grants.

use crate::policy::{Authority, RequestedScopes, Rules};
use crate::token::{Kind, Scope, Scopes};

pub struct Preset {
    pub name: String,
    pub label: String,
    pub scopes: Scopes,
}

/// Those that would grant something, and something that no earlier one does.
pub fn offered(rules: &Rules, authority: Authority<'_>, kind: Kind) -> Vec<Preset> {
    let grant =
        |name: &str| authority.grant(rules, kind, &RequestedScopes::Preset(name.into())).ok();
    // Every catalog has the scope for embedding, so it says nothing of the app's own writes.
    let writes = |scopes: &Scopes| {
        let reads = rules.presets.get("read_only");
        scopes.filter(|scope| {
            scope != Scope::EMBED
                && !rules.is_non_delegable(scope)
                && !reads.is_some_and(|reads| reads.contains(scope))
        })
    };
    let all_writes = grant("full_access").map(|scopes| writes(&scopes));
    let names = ["read_only", "read_write", "full_access"].into_iter();
    let (mut presets, mut seen) = (Vec::new(), Vec::new());
    for name in names.chain(rules.presets.keys().map(String::as_str)) {
        let Some(scopes) = grant(name).filter(|scopes| !seen.contains(scopes)) else { continue };
        let label = match name {
            "read_only" => "Read only",
            // These two match scopes by their endings, which an app's own may not have.
            "read_write" | "execute" if writes(&scopes).is_empty() => continue,
            "read_write" if all_writes == Some(writes(&scopes)) => "Read and write",
            "read_write" => "Read, and some changes",
            "full_access" => "Full access",
            configured => configured,
        };
        seen.push(scopes.clone());
        presets.push(Preset { name: name.into(), label: label.into(), scopes });
    }
    presets
}
