//! JSON pointers (RFC 6901) with `*` for each item of a list, and a form's names for the same.

use std::fmt;
use std::str::FromStr;

use crate::string_types::{Invalid, invalid, string_type};

#[derive(Debug, Clone, Hash, PartialEq)]
pub struct Pointer(pub Vec<Step>);

#[derive(Debug, Clone, Hash, PartialEq)]
pub enum Step {
    Member(String),
    Each,
}

impl Pointer {
    /// For a name in a query, where `a[b]` is the member `b` of `a`.
    pub(super) fn of_parameter(name: &str) -> Self {
        let step =
            |part: &str| if part.is_empty() { Step::Each } else { Step::Member(part.into()) };
        Self(parts(name).map(step).collect())
    }
}

/// `a`, `b` and the empty part of `a[b][]`. A name with brackets of any other shape is one part.
pub(super) fn parts(name: &str) -> impl Iterator<Item = &str> {
    let has_brackets = |text: &str| text.contains(['[', ']']);
    let split = name.strip_suffix(']').and_then(|name| name.split_once('['));
    let split = split.filter(|(root, rest)| {
        !root.is_empty() && !has_brackets(root) && !rest.split("][").any(has_brackets)
    });
    let root = split.map_or(name, |(root, _)| root);
    [root].into_iter().chain(split.into_iter().flat_map(|(_, rest)| rest.split("][")))
}

impl FromStr for Pointer {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let rest = text.trim().strip_prefix('/').filter(|rest| {
            rest.split('~').skip(1).all(|after| after.starts_with(['0', '1']))
                && !rest.split('/').any(str::is_empty)
        });
        let rest = rest.ok_or_else(|| {
            invalid!("{text:?} is not a JSON pointer such as \"/issue/project_id\" or \"/ids/*\"")
        })?;
        let step = |part: &str| match part {
            "*" => Step::Each,
            name => Step::Member(name.replace("~1", "/").replace("~0", "~")),
        };
        let steps = Vec::from_iter(rest.split('/').map(step));
        match steps.len() {
            ..=32 => Ok(Self(steps)),
            _ => Err(invalid!("a pointer has at most 32 parts")),
        }
    }
}

impl fmt::Display for Pointer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|step| match step {
            Step::Member(name) => write!(f, "/{}", name.replace('~', "~0").replace('/', "~1")),
            Step::Each => f.write_str("/*"),
        })
    }
}

string_type!(Pointer);
