//! Guesses from an API's paths: which parameter pins, and what a scope might be called.

use std::collections::{BTreeMap, BTreeSet};

const BOARDS: &[&str] =
    &["board", "workspace", "project", "repo", "repository", "team", "tenant", "space", "site"];
const ORGANIZATIONS: &[&str] = &["org", "organization", "organisation", "enterprise"];
/// The words that may follow a noun in the name of its id, as in `projectIdOrKey`.
const ID_WORDS: &[&str] = &[
    "id",
    "gid",
    "uid",
    "uuid",
    "guid",
    "slug",
    "name",
    "key",
    "ref",
    "handle",
    "identifier",
    "or",
];

/// The parameters that together name a board. Those before the board's own belong to it, since
/// `alice/api` and `bob/api` are two repositories.
pub fn board_params(paths: &[&str], organization: Option<&str>) -> Vec<String> {
    most_common(paths.iter().filter_map(|path| {
        let segments: Vec<&str> = path.split('/').collect();
        let (mut at, mut own) = find(&segments, BOARDS)?;
        while let Some(next) =
            segments.get(at + 1).and_then(|it| parameter_in(it)).filter(|it| names(it, BOARDS))
        {
            (at, own) = (at + 1, next.into());
        }
        let earlier = segments[..at].iter().enumerate().filter_map(|(index, segment)| {
            let name = parameter_in(segment)
                .filter(|name| !words(name).iter().any(|word| word == "version"))?;
            // The directory knows a board's organization, but two ids in a row are one name.
            (Some(name) != organization || index + 1 == at).then(|| name.to_owned())
        });
        Some(Vec::from_iter(earlier.filter(|name| *name != own).chain([own.clone()])))
    }))
    .unwrap_or_default()
}

pub fn organization_param(paths: &[&str]) -> Option<String> {
    most_common(
        paths
            .iter()
            .filter_map(|path| Some(find(&Vec::from_iter(path.split('/')), ORGANIZATIONS)?.1)),
    )
}

fn most_common<T: Ord>(values: impl Iterator<Item = T>) -> Option<T> {
    let mut counts = BTreeMap::<T, usize>::new();
    values.for_each(|value| *counts.entry(value).or_default() += 1);
    counts.into_iter().max_by_key(|(_, count)| *count).map(|(value, _)| value)
}

/// The first parameter that is named after one of `nouns`, or that is the `{id}` of `/boards/{id}`.
fn find(segments: &[&str], nouns: &[&str]) -> Option<(usize, String)> {
    (1..segments.len()).find_map(|at| {
        let (name, collection) = (parameter_in(segments[at])?, singular(segments[at - 1]));
        // `{id}` means something else on other paths, so the pin needs a name of its own.
        let by_collection = name.eq_ignore_ascii_case("id") && nouns.contains(&&*collection);
        let own = if by_collection { format!("{collection}Id") } else { name.into() };
        (by_collection || names(name, nouns)).then_some((at, own))
    })
}

/// The name of the segment's one parameter.
pub fn parameter_in(segment: &str) -> Option<&str> {
    let (name, after) = segment.split_once('{')?.1.split_once('}')?;
    (!name.contains('{') && !after.contains('{')).then(|| name.trim_matches(['*', '+']))
}

/// Whole words count, so `report_id` names no repo.
fn names(parameter: &str, nouns: &[&str]) -> bool {
    let words = words(parameter);
    let is_noun = |word: &str| {
        nouns.contains(&word) || word.strip_suffix("id").is_some_and(|noun| nouns.contains(&noun))
    };
    words.split_first().is_some_and(|(first, rest)| {
        is_noun(first) && rest.iter().all(|word| ID_WORDS.contains(&word.as_str()))
    })
}

pub fn is_id(name: &str) -> bool {
    words(name)
        .last()
        .is_some_and(|last| matches!(last.as_str(), "id" | "ids" | "uuid" | "gid" | "guid"))
}

/// Whether a last parameter of this name probably holds slashes.
pub fn is_path_like(parameter: &str) -> bool {
    words(parameter).last().is_some_and(|last| {
        matches!(last.as_str(), "path" | "filepath" | "subpath" | "pathname" | "fullpath")
    })
}

/// Whether a scope's name says that it only reads, as `read:work` and `drive.readonly` do.
pub fn only_reads(scope: &str) -> bool {
    let has = |wanted: &[&str]| words(scope).iter().any(|word| wanted.contains(&word.as_str()));
    has(&["read", "readonly", "view"]) && !has(&["write", "readwrite", "edit", "manage", "admin"])
}

fn words(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    for (before, c) in [' '].into_iter().chain(name.chars()).zip(name.chars()) {
        spaced.extend((before.is_lowercase() && c.is_uppercase()).then_some(' '));
        spaced.extend(c.to_lowercase());
    }
    spaced
        .split(|c: char| !c.is_alphanumeric())
        .filter(|word| !word.is_empty())
        .map(Into::into)
        .collect()
}

fn singular(collection: &str) -> String {
    let word = collection.to_lowercase();
    word.strip_suffix("ies").map_or(word.trim_end_matches('s').into(), |stem| format!("{stem}y"))
}

/// A pinning parameter, which a document may call by other names on other paths.
pub struct Pin {
    pub name: String,
    /// The shapes of what comes before it.
    prefixes: BTreeSet<String>,
}

impl Pin {
    pub fn new(paths: &[&str], name: &str) -> Self {
        let noun = name.strip_suffix("Id");
        let prefixes = paths.iter().filter_map(|path| {
            let segments: Vec<&str> = path.split('/').collect();
            let is_it = |pair: &[&str]| {
                parameter_in(pair[1]).is_some_and(|own| {
                    own == name
                        || (own.eq_ignore_ascii_case("id") && Some(&*singular(pair[0])) == noun)
                })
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
