//! A route's path: literals, `{name}` for one segment or a part of it, and a final `/**` for zero or more.

use std::fmt;
use std::str::FromStr;

use super::Target;
use super::affixes::Affixes;
use super::fold::loosen;
use super::target::Segment;
use crate::string_types::{Invalid, invalid, string_type};

#[derive(Debug, Clone)]
pub struct PathPattern {
    text: String,
    pub(super) parts: Vec<Part>,
    /// Whether it ends in `/**`.
    pub open: bool,
    trailing_slash: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Part {
    Literal(String),
    Parameter(String, Affixes),
}

/// How well a target matches a pattern, from worst to best.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum MatchQuality {
    /// It matches only if the app ignores case or `;parameters`, or does not match at all.
    Loose,
    /// It differs only by needless escapes or a trailing slash.
    Equivalent,
    Exact,
}

impl PathPattern {
    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn position(&self, parameter: &str) -> Option<usize> {
        self.parts
            .iter()
            .position(|part| matches!(part, Part::Parameter(name, _) if name == parameter))
    }

    pub fn parameters(&self) -> impl Iterator<Item = &str> {
        self.parts.iter().filter_map(|part| match part {
            Part::Parameter(name, _) => Some(name.as_str()),
            Part::Literal(_) => None,
        })
    }

    /// Returns a key that is equal for two patterns that match the same requests.
    pub fn shape(&self) -> String {
        let parts = self.parts.iter().map(|part| match part {
            Part::Literal(literal) => loosen(literal),
            Part::Parameter(_, around) => {
                format!("{}{{}}{}", around.prefix, around.suffix).to_ascii_lowercase()
            }
        });
        parts.chain(self.open.then(|| "**".into())).collect::<Vec<_>>().join("/")
    }

    /// Whether this is a wildcard with `other` somewhere beneath it.
    pub fn encloses(&self, other: &Self) -> bool {
        let covers = |(ours, theirs): (&Part, &Part)| match (ours, theirs) {
            (Part::Parameter(_, around), Part::Literal(text)) => around.strip(text).is_some(),
            (Part::Parameter(_, ours), Part::Parameter(_, theirs)) => {
                ours.is_empty() || ours == theirs
            }
            (Part::Literal(_), _) => ours == theirs,
        };
        self.open
            && self.parts.len() <= other.parts.len()
            && self.parts.iter().zip(&other.parts).all(covers)
    }

    /// Of two patterns that match one path, the router takes the one for which this is greater.
    pub(super) fn specificity(&self) -> Vec<(usize, usize)> {
        let parts = self.parts.iter().map(|part| match part {
            Part::Literal(_) => (usize::MAX, 0),
            Part::Parameter(_, around) => around.rank(),
        });
        parts.chain((!self.open).then_some((usize::MAX, 0))).collect()
    }

    /// Whether it begins with all of `prefix`, which has literal segments only.
    pub fn starts_with(&self, prefix: &Self) -> bool {
        prefix.is_literal() && self.parts.starts_with(&prefix.parts)
    }

    /// The segments before its first parameter or wildcard, as a path with no final slash.
    pub fn literal_start(&self) -> String {
        let literals =
            self.parts.iter().take_while(|part| matches!(part, Part::Literal(_))).count();
        let text = self
            .text
            .split('/')
            .skip(1)
            .take(literals)
            .flat_map(|segment| ["/", segment])
            .collect::<String>();
        url::Url::parse(&format!("http://host{text}"))
            .map_or(text, |url| url.path().trim_end_matches('/').into())
    }

    /// Whether it matches some path at or beneath `start`, which has no final slash.
    pub fn overlaps(&self, start: &str) -> bool {
        let segments = Vec::from_iter(
            start
                .split('/')
                .skip(1)
                .map(|it| percent_encoding::percent_decode_str(it).decode_utf8_lossy()),
        );
        (self.open || segments.len() <= self.parts.len())
            && self.parts.iter().zip(&segments).all(|(part, segment)| match part {
                Part::Literal(literal) => literal == segment,
                Part::Parameter(_, around) => around.strip(segment).is_some(),
            })
    }

    pub fn is_literal(&self) -> bool {
        !self.open && self.parameters().next().is_none()
    }

    /// The same pattern with `base` in place of its first `count` segments.
    pub(super) fn rebased(&self, count: usize, base: &str) -> Self {
        let decoded = |segment| percent_encoding::percent_decode_str(segment).decode_utf8_lossy();
        let base = base.split('/').skip(1).map(|segment| Part::Literal(decoded(segment).into()));
        Self { parts: base.chain(self.parts.iter().skip(count).cloned()).collect(), ..self.clone() }
    }

    pub(super) fn match_quality(&self, target: &Target<'_>) -> MatchQuality {
        let (expected, actual) = (self.parts.len(), target.segments.len());
        if actual < expected || (actual > expected && !self.open) {
            return MatchQuality::Loose;
        }
        let same_end = self.open || self.trailing_slash == target.trailing_slash;
        let end = if same_end { MatchQuality::Exact } else { MatchQuality::Equivalent };
        let pairs = self.parts.iter().zip(&target.segments);
        pairs.map(|(part, segment)| part.match_quality(segment)).fold(end, MatchQuality::min)
    }
}

impl Part {
    fn match_quality(&self, segment: &Segment<'_>) -> MatchQuality {
        match self {
            Self::Literal(literal) if literal != segment.raw => {
                if segment.decoded().is_none_or(|decoded| decoded != **literal) {
                    MatchQuality::Loose
                } else if literal.bytes().all(|byte| byte.is_ascii_graphic()) {
                    MatchQuality::Equivalent
                } else {
                    // Such a literal can only be sent encoded.
                    MatchQuality::Exact
                }
            }
            Self::Parameter(_, around) if !around.is_empty() => {
                match around.surely_fits(segment.raw) {
                    true if around.strip(segment.raw).is_some() => MatchQuality::Exact,
                    true => MatchQuality::Equivalent,
                    false => MatchQuality::Loose,
                }
            }
            _ => MatchQuality::Exact,
        }
    }

    fn parse(text: &str) -> Result<Self, Invalid> {
        if let Some((prefix, rest)) = text.split_once('{')
            && let Some((name, suffix)) = rest.split_once('}')
            && !name.trim().is_empty()
            && !name.contains(['{', '*'])
        {
            return Ok(Self::Parameter(name.trim().into(), Affixes::new(prefix, suffix)?));
        }
        if text.contains('*') {
            return Err(invalid!("write {{name}} for one segment, or a final /** for any number"));
        }
        if text.contains(['{', '}']) {
            return Err(invalid!("braces must enclose a name, as in {{id}}"));
        }
        if let Some(name) = text.strip_prefix(':') {
            return Err(invalid!("write {{{name}}} in place of {text}"));
        }
        let literal = percent_encoding::percent_decode_str(text).decode_utf8_lossy();
        if literal.contains(['?', '#', ';', '\\', '/', '%']) || loosen(&literal).is_empty() {
            return Err(invalid!("a segment cannot be empty or dots, or hold ? # ; \\ / or %"));
        }
        Ok(Self::Literal(literal.into()))
    }
}

impl FromStr for PathPattern {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let text = text.trim();
        let Some(rest) = text.strip_prefix('/') else {
            return Err(invalid!("the path {text:?} must start with /"));
        };
        let mut segments: Vec<&str> = rest.split_terminator('/').collect();
        let open = segments.pop_if(|last| *last == "**").is_some();
        if segments.len() > 64 {
            return Err(invalid!("a route's path holds at most 64 segments"));
        }
        let parts = segments.into_iter().map(Part::parse).collect::<Result<Vec<_>, _>>();
        let parts = parts.map_err(|error| invalid!("the path {text:?}: {error}"))?;
        let pattern = Self { text: text.into(), parts, open, trailing_slash: rest.ends_with('/') };
        let repeated = |name: &&str| pattern.parameters().filter(|other| other == name).count() > 1;
        if let Some(name) = pattern.parameters().find(repeated) {
            return Err(invalid!("the path {text:?} names {{{name}}} twice"));
        }
        Ok(pattern)
    }
}

impl fmt::Display for PathPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

string_type!(PathPattern);

#[cfg(test)]
mod tests {
    use super::*;

    fn pattern(text: &str) -> PathPattern {
        text.parse().unwrap()
    }

    #[test]
    fn patterns_that_match_the_same_requests_have_one_shape() {
        assert_eq!(pattern("/Boards/{id}/").shape(), pattern("/boards/{boardId}").shape());
        assert_ne!(pattern("/boards/{id}/**").shape(), pattern("/boards/{id}").shape());
    }

    #[test]
    fn another_router_s_syntax_gets_a_fix() {
        let error = |text: &str| text.parse::<PathPattern>().unwrap_err().0;
        assert!(error("/boards/:id").contains("write {id}"));
        assert!(error("/boards/*").contains("a final /**"));
    }
}
