//! From a path in a document to a route's pattern.

use std::collections::BTreeSet;

use super::document::Operation;
use super::guess::{self, Pin};
use crate::policy::PathPattern;

pub struct Translated {
    pub pattern: PathPattern,
    /// Whether it matches paths that the document's does not. Such a route is never public.
    pub is_wider: bool,
}

/// `keeps_narrow` is for a path that is to be public. The error says why it can be no route.
pub fn translate(
    operation: &Operation,
    pins: &[Pin],
    keeps_narrow: bool,
    notes: &mut Vec<String>,
) -> Result<Translated, String> {
    let path = &operation.path;
    let (mut segments, mut seen, mut is_wider) = (Vec::<String>::new(), BTreeSet::new(), false);
    let last = path.split('/').count() - 1;
    for (index, segment) in path.split('/').enumerate() {
        let (Some(open), Some(close)) = (segment.find('{'), segment.rfind('}')) else {
            segments.push(segment.into());
            continue;
        };
        let pin = pins.iter().find(|pin| pin.is_at(path, index));
        let around = (&segment[..open], &segment[close + 1..]);
        let fits = format!("/{}{{x}}{}", around.0, around.1).parse::<PathPattern>().is_ok();
        let Some(own) = guess::parameter_in(segment).filter(|_| fits) else {
            notes.push(format!("{path}: a route cannot spell {segment}, so it matches any one segment there, and is not pinned by it"));
            segments.push(format!("{{segment{index}}}"));
            is_wider = true;
            continue;
        };
        let name = pin.map_or(own, |pin| &pin.name);
        let name = if seen.insert(name) { name.into() } else { format!("{name}{index}") };
        let ends_path = index == last && pin.is_none() && around == ("", "");
        let is_marked = segment.contains(['*', '+'])
            || operation.multi_segment.iter().any(|marked| marked == own);
        segments.push(match (ends_path, keeps_narrow) {
            // A bare `/**` would also match the path without this parameter.
            (true, true) if is_marked => format!("{{{name}}}/**"),
            (true, false) if is_marked || guess::is_path_like(own) => "**".into(),
            _ => format!("{}{{{name}}}{}", around.0, around.1),
        });
    }
    let text = segments.join("/");
    if text.split('/').nth(1) == Some("_tollgate") || text.contains("${") || path.ends_with("**") {
        return Err("a route cannot have this path".into());
    }
    Ok(Translated { pattern: text.parse().map_err(|error| format!("{error}"))?, is_wider })
}

/// Whether a route's pattern could match a request for this path of the document.
pub fn may_overlap(pattern: &str, path: &str) -> bool {
    let mut segments =
        path.split(['?', '#']).next().unwrap_or_default().split('/').filter(|it| !it.is_empty());
    for part in pattern.split('/').filter(|it| !it.is_empty()) {
        match segments.next() {
            _ if part == "**" => return true,
            Some(segment)
                if segment.eq_ignore_ascii_case(part)
                    || [segment, part].iter().any(|it| it.contains(['{', '*'])) => {}
            _ => return false,
        }
    }
    segments.next().is_none()
}
