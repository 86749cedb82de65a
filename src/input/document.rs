//! A TOML or JSON file, with errors that give the file, the line and the likely fix.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::Range;
use std::path::Path;

use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, DeValue, Deserializer};

use super::url_values::encode_values;
use super::variables::{from_environment, split};
use super::{Part, read_text, wrapping_in};
use crate::string_types::{Invalid, invalid, suggestion};

pub struct Document {
    name: String,
    text: String,
    /// The `${VAR}`s filled in, as (reference, value), so that no message repeats a secret.
    filled: Vec<(String, String)>,
    /// What each string with a `${VAR}` is made of, by where it starts.
    parts: BTreeMap<usize, Vec<Part>>,
    /// About `${VAR}`s that may not do what was meant.
    pub warnings: Vec<String>,
}

impl Document {
    pub fn read(path: &Path, max_mib: u64) -> Result<Self, Invalid> {
        Ok(Self::new(path.display().to_string(), read_text(path, max_mib)?))
    }

    pub fn new(name: String, text: String) -> Self {
        Self { name, text, filled: Vec::new(), parts: BTreeMap::new(), warnings: Vec::new() }
    }

    /// Reads JSON when the text opens like it, and TOML otherwise.
    pub fn toml_or_json<T: DeserializeOwned>(&self) -> Result<T, Invalid> {
        let is_json =
            self.name.ends_with(".json") || !self.text.trim_start().starts_with(['#', '[']);
        if let Some((line, cause)) = wrapping_in(&self.text).filter(|_| is_json) {
            return Err(invalid!("{}:{line}: {cause}", self.name));
        }
        if !self.text.trim_start().starts_with('{') {
            // serde would also read a struct from an array.
            return match self.name.ends_with(".json") {
                true => Err(invalid!("{}:1: expected a JSON object, in braces", self.name)),
                false => toml::from_str(&self.text).map_err(|error| self.toml_error(&error)),
            };
        }
        serde_json::from_str(&self.text).map_err(|error| {
            // An export is often one line, so the key says more than the line does.
            let mut again = serde_json::Deserializer::from_str(&self.text);
            let traced =
                error.is_data().then(|| serde_path_to_error::deserialize::<_, T>(&mut again).err());
            let key =
                traced.flatten().map(|traced| format!("{}: ", traced.path())).unwrap_or_default();
            invalid!("{}:{}: {key}{}", self.name, error.line(), with_fix(&json_cause(&error)))
        })
    }

    /// Reads TOML whose strings may hold `${VAR}`.
    pub fn toml_with_variables<T: DeserializeOwned>(&mut self) -> Result<T, Invalid> {
        let text = self.text.clone();
        let mut table = DeTable::parse(&text).map_err(|error| self.toml_error(&error))?;
        self.fill_table(table.get_mut(), "")?;
        T::deserialize(Deserializer::from(table)).map_err(|error| self.toml_error(&error))
    }

    /// What the string at `span` is made of, if it holds a `${VAR}`.
    pub fn parts(&self, span: &Range<usize>) -> Option<&[Part]> {
        self.parts.get(&span.start).map(Vec::as_slice)
    }

    pub fn line(&self, span: &Range<usize>) -> usize {
        self.text.bytes().take(span.start).filter(|byte| *byte == b'\n').count() + 1
    }

    /// The line itself is never quoted: it may hold a password.
    pub fn error(&self, span: &Range<usize>, message: impl Display) -> Invalid {
        let mut message = message.to_string();
        let mut filled = Vec::from_iter(self.filled.iter().filter(|(_, value)| value.len() > 3));
        // The longest first: one value may be part of another.
        filled.sort_by_key(|(_, value)| std::cmp::Reverse(value.len()));
        for (reference, value) in filled {
            message = message.replace(value, reference);
        }
        invalid!("{}:{}: {message}", self.name, self.line(span))
    }

    fn toml_error(&self, error: &toml::de::Error) -> Invalid {
        let span = error.span().unwrap_or(0..0);
        let line = self.text.lines().nth(self.line(&span) - 1).unwrap_or_default();
        let hint = if line.starts_with("```") {
            " (the line is a Markdown code fence: remove it)"
        } else if line.contains(['“', '”', '‘', '’']) {
            " (the line holds curly quotes: use straight ones)"
        } else if line.contains(['\u{a0}', '\u{200b}', '\u{3000}']) {
            " (the line holds an invisible or non-breaking space: use a plain one)"
        } else if error.message().starts_with("invalid type: map, expected a")
            && error.message().contains("a string")
        {
            " (a key that holds a dot needs quotes)"
        } else if ["expected a string", "or a string"]
            .iter()
            .any(|end| error.message().ends_with(end))
        {
            " (write it in quotes)"
        } else {
            ""
        };
        self.error(&span, with_fix(error.message().trim()) + hint)
    }

    fn fill_table(&mut self, table: &mut DeTable<'_>, name: &str) -> Result<(), Invalid> {
        for (key, value) in table.iter_mut() {
            if key.get_ref().contains("${") {
                self.warn(&key.span(), "${NAME} is not filled in within a key");
            }
            // The keys of `headers` are the user's own, and say nothing about their values.
            self.fill(value, if name == "headers" { "" } else { key.get_ref() })?;
        }
        Ok(())
    }

    fn fill(&mut self, value: &mut Spanned<DeValue<'_>>, key: &str) -> Result<(), Invalid> {
        let span = value.span();
        match value.get_mut() {
            DeValue::String(text) if text.contains("${") => {
                let mut parts =
                    split(text, from_environment).map_err(|error| self.error(&span, error))?;
                for part in &parts {
                    if let Part::Variable { name, value } = part {
                        self.filled.push((format!("${{{name}}}"), value.clone()));
                    }
                }
                if key == "url" || key.ends_with("_url") {
                    encode_values(&mut parts).iter().for_each(|warning| self.warn(&span, warning));
                }
                *text = parts.iter().map(Part::text).collect::<String>().into();
                self.parts.insert(span.start, parts);
                Ok(())
            }
            DeValue::Array(items) => items.iter_mut().try_for_each(|item| self.fill(item, key)),
            DeValue::Table(table) => self.fill_table(table, key),
            _ => Ok(()),
        }
    }

    fn warn(&mut self, span: &Range<usize>, message: &str) {
        self.warnings.push(self.error(span, message).0);
    }
}

/// The error less its place.
pub fn json_cause(error: &serde_json::Error) -> String {
    let message = error.to_string();
    message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause).into()
}

/// Turns serde's "unknown field `a`, expected one of `b`, `c`" into a suggestion.
fn with_fix(message: &str) -> String {
    let Some(rest) = message.strip_prefix("unknown field ") else {
        return message.replace("missing field", "missing key");
    };
    let mut quoted = rest.split('`').skip(1).step_by(2);
    let typed = quoted.next().unwrap_or_default();
    let known: Vec<&str> = quoted.collect();
    let fix = suggestion(typed, known.iter().copied());
    format!("unknown key {typed:?}{fix}; the keys here are {}", known.join(", "))
}
