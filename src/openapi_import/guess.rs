//! Guesses from an API's paths: which parameter pins, and what a scope might be called.

use std::collections::{BTreeMap, BTreeSet};

pub const BOARDS: &[&str] =
    &["board", "workspace", "project", "repo", "repositor", "team", "tenant", "space", "site"];
pub const ORGANIZATIONS: &[&str] = &["org", "enterprise"];

/// The parameter that stands in the most paths, of those named after one of `nouns` or following
/// a segment that is, as `/boards/{id}` does.
pub fn parameter(paths: &[&str], nouns: &[&str]) -> Option<String> {
    let is_noun = |word: &str| nouns.iter().any(|noun| word.to_lowercase().starts_with(noun));
    let mut counts = BTreeMap::<String, usize>::new();
    for path in paths {
        let segments: Vec<&str> = path.split('/').collect();
        let found = segments.windows(2).find_map(|pair| {
            let name =
                pair[1].strip_prefix('{')?.strip_suffix('}').filter(|name| !name.contains('{'))?;
            // `{id}` means something else on other paths, so the pin needs a name of its own.
            let own_name = || format!("{}Id", slug(pair[0]).trim_end_matches('s'));
            is_noun(name)
                .then(|| name.to_owned())
                .or_else(|| (name.eq_ignore_ascii_case("id") && is_noun(pair[0])).then(own_name))
        });
        found.into_iter().for_each(|name| *counts.entry(name).or_default() += 1);
    }
    counts.into_iter().max_by_key(|(_, count)| *count).map(|(name, _)| name)
}

/// A pinning parameter, which a document may call by other names on other paths.
pub struct Pin {
    pub name: String,
    /// The shapes of what comes before it.
    prefixes: BTreeSet<String>,
}

impl Pin {
    pub fn new(paths: &[&str], name: &str) -> Self {
        let (marked, collection) =
            (format!("{{{name}}}"), name.strip_suffix("Id").map(|noun| format!("{noun}s")));
        let prefixes = paths.iter().filter_map(|path| {
            let segments: Vec<&str> = path.split('/').collect();
            let is_it = |pair: &[&str]| {
                pair[1] == marked
                    || (pair[1].eq_ignore_ascii_case("{id}") && Some(slug(pair[0])) == collection)
            };
            Some(prefix(path, segments.windows(2).position(is_it)? + 1))
        });
        Self { name: name.into(), prefixes: prefixes.collect() }
    }

    pub fn is_at(&self, path: &str, index: usize) -> bool {
        self.prefixes.contains(&prefix(path, index))
    }
}

fn prefix(path: &str, length: usize) -> String {
    let shape = path.split('/').take(length).map(|it| if it.contains('{') { "{}" } else { it });
    Vec::from_iter(shape).join("/").to_lowercase()
}

/// For an operation with no tag: the second fixed segment of its path, or else the first.
pub fn subject(path: &str) -> &str {
    let is_version = |segment: &str| {
        segment.strip_prefix('v').is_some_and(|rest| rest.starts_with(|c: char| c.is_ascii_digit()))
    };
    let fixed = path.split('/').filter(|segment| {
        !segment.is_empty() && !segment.contains('{') && *segment != "api" && !is_version(segment)
    });
    fixed.take(2).last().unwrap_or("api")
}

/// Scopes are ASCII, so a name in another script is spelled by its code points.
pub fn slug(name: &str) -> String {
    let spell = |c: char| if c.is_ascii() { c.to_string() } else { format!("u{:x}", u32::from(c)) };
    let lower = name.to_lowercase();
    let words = lower.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
    let slug =
        words.map(|word| word.chars().map(spell).collect::<String>()).collect::<Vec<_>>().join("-");
    if slug.is_empty() { "api".into() } else { slug.chars().take(100).collect() }
}
