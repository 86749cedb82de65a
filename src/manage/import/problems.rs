//! What is wrong with a file of keys. Any cell may hold a key, so few are ever quoted.

use std::fmt;

use crate::config::ImportFormat;

const MAX_SHOWN: usize = 20;

#[derive(Debug, Clone, Copy)]
pub(super) enum Place {
    Line(usize),
    /// In a JSON list, which is often all on one line.
    Entry {
        number: usize,
        line: usize,
    },
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Line(line) => write!(f, "line {line}"),
            Self::Entry { number, line } => write!(f, "line {line}, entry {number}"),
        }
    }
}

#[derive(Debug, Default, thiserror::Error)]
pub struct Problems {
    shown: Vec<String>,
    more: usize,
}

impl Problems {
    pub(super) fn of_file(message: impl fmt::Display) -> Self {
        Self { shown: vec![message.to_string()], more: 0 }
    }

    pub(super) fn at(place: Place, message: impl fmt::Display) -> Self {
        Self::of_file(format_args!("{place}: {message}"))
    }

    pub(super) fn add(&mut self, place: Place, message: impl fmt::Display) {
        match self.shown.len() {
            ..MAX_SHOWN => self.shown.push(format!("{place}: {message}")),
            _ => self.more += 1,
        }
    }

    /// `value`, if there are none.
    pub(super) fn or<T>(self, value: T) -> Result<T, Self> {
        if self.shown.is_empty() { Ok(value) } else { Err(self) }
    }
}

impl fmt::Display for Problems {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.shown.join("\n"))?;
        if self.more > 0 { write!(f, "\nand {} more", self.more) } else { Ok(()) }
    }
}

/// Whether text is surely no key or hash: a few short words or a small number, with no part
/// that has the format's shape.
pub(super) fn may_quote(format: &ImportFormat, text: &str) -> bool {
    // A key may hold punctuation and touch other text, so every stretch is tried.
    let mut parts = (0..text.len())
        .flat_map(|start| (start + 1..=text.len()).filter_map(move |end| text.get(start..end)));
    text.len() <= 32
        && text.bytes().filter(u8::is_ascii_digit).count() <= 7
        && text.split(|c: char| !c.is_alphanumeric()).all(|word| word.len() <= 14)
        && !text.contains(char::is_control)
        && !parts.any(|part| format.matches(part))
}

/// Tells the line of each offset in a text, for offsets that only rise.
pub(super) struct Lines<'a> {
    text: &'a str,
    offset: usize,
    line: usize,
}

impl<'a> Lines<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        Self { text, offset: 0, line: 1 }
    }

    pub(super) fn at(&mut self, offset: usize) -> usize {
        let passed = self.text.as_bytes().get(self.offset..offset).unwrap_or_default();
        self.line += passed.iter().filter(|byte| **byte == b'\n').count();
        self.offset = offset;
        self.line
    }
}
