//! The literal text around a parameter, as in `{repo}.git` or `v{version}`.

use super::fold::{loosen, normalize, without_parameters};
use crate::string_types::{Invalid, invalid};
use crate::unescape::decodings;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Affixes {
    pub prefix: String,
    pub suffix: String,
}

impl Affixes {
    pub fn new(prefix: &str, suffix: &str) -> Result<Self, Invalid> {
        let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"?#;\\%{}*".contains(&byte);
        if !prefix.bytes().chain(suffix.bytes()).all(is_plain) || suffix.ends_with('.') {
            return Err(invalid!(
                "a segment holds one {{name}}, and the text around it is ASCII with no final dot and none of ? # ; \\ % *"
            ));
        }
        Ok(Self { prefix: prefix.into(), suffix: suffix.into() })
    }

    pub fn is_empty(&self) -> bool {
        self.prefix.is_empty() && self.suffix.is_empty()
    }

    /// Of two that fit one segment, the one with more text wins, and then the longer prefix.
    pub fn rank(&self) -> (usize, usize) {
        (self.prefix.len() + self.suffix.len(), self.prefix.len())
    }

    pub fn to_lowercase(&self) -> Self {
        Self { prefix: self.prefix.to_ascii_lowercase(), suffix: self.suffix.to_ascii_lowercase() }
    }

    /// The parameter's value, which is never empty.
    pub fn strip<'a>(&self, text: &'a str) -> Option<&'a str> {
        text.strip_prefix(&self.prefix)?
            .strip_suffix(&self.suffix)
            .filter(|value| !value.is_empty())
    }

    /// Whether any app would take the segment for a match. `self` must be in lower case.
    ///
    /// The loosest reading is not enough here: it cuts `a;b.git` down to `a`.
    pub fn may_fit(&self, raw: &str) -> bool {
        spellings(raw).any(|text| self.strip(&text.to_uppercase().to_lowercase()).is_some())
    }

    /// Whether every app that decodes the segment would.
    pub fn surely_fits(&self, raw: &str) -> bool {
        let (lower, decoded) =
            (self.to_lowercase(), || decodings(raw).skip(1).chain(decodings(raw).last()));
        decoded().all(|text| {
            self.strip(&text)
                .and(self.strip(without_parameters(&text)))
                .and(lower.strip(&loosen(&text)))
                .is_some()
        })
    }
}

fn spellings(raw: &str) -> impl Iterator<Item = String> {
    decodings(raw).flat_map(|text| {
        let folded = normalize(&text.replace('\u{fffd}', ""));
        [loosen(&text), without_parameters(&text).into(), loosen(&folded), folded, text]
    })
}
