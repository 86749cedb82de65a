//! How a lenient app reads a path segment: it may ignore case, fold Unicode or accept bad UTF-8.

use unicode_normalization::UnicodeNormalization;

use crate::unescape::unescape;

/// What a decoder does with bytes that are not UTF-8, other than to refuse or replace them.
#[derive(Clone, Copy)]
pub enum InvalidUtf8 {
    Dropped,
    Latin1,
}

/// A segment that is not ASCII, as [`fold`] leaves it.
pub struct Folded {
    dropped: String,
    /// This is `None` if the segment is valid UTF-8.
    latin1: Option<String>,
}

impl Folded {
    pub fn new(bytes: &[u8]) -> Result<Self, &'static str> {
        if has_overlong_or_surrogate(bytes) {
            return Err("the path holds an overlong UTF-8 sequence or a surrogate pair");
        }
        let read = |text: String| {
            let text = normalize(&text);
            match text.split(SEPARATORS).any(is_dots) {
                true => Err("the path holds a segment that some apps read as . or .."),
                false => Ok(fold_normalized(&text)),
            }
        };
        let latin1 = || bytes.iter().copied().map(char::from).collect();
        Ok(Self {
            dropped: read(bytes.utf8_chunks().map(|chunk| chunk.valid()).collect())?,
            latin1: std::str::from_utf8(bytes).is_err().then(|| read(latin1())).transpose()?,
        })
    }

    pub fn has_invalid_utf8(&self) -> bool {
        self.latin1.is_some()
    }

    pub fn text(&self, decoding: InvalidUtf8) -> &str {
        match (decoding, &self.latin1) {
            (InvalidUtf8::Latin1, Some(text)) => text,
            _ => &self.dropped,
        }
    }
}

const SEPARATORS: [char; 2] = ['/', '\\'];

/// Removes what some apps ignore: `;parameters`, case, and trailing dots and spaces.
pub fn loosen(decoded: &str) -> String {
    let text = without_parameters(decoded).trim_start_matches(is_trimmed);
    let text = text.trim_end_matches(|c| is_trimmed(c) || c == '.');
    // Case is mapped both ways, since `ſ` and `ı` reach ASCII only through upper case.
    text.to_uppercase().to_lowercase()
}

/// Control characters count, because Java's `trim` removes them too.
pub fn is_trimmed(c: char) -> bool {
    c.is_whitespace() || c.is_control()
}

pub fn is_dots(piece: &str) -> bool {
    matches!(without_parameters(piece).trim_matches(is_trimmed), "." | "..")
}

pub fn without_parameters(segment: &str) -> &str {
    segment.split(';').next().unwrap_or_default()
}

/// Applies [`loosen`] and folds Unicode. Whatever turns into a separator comes out as `/`.
pub fn fold(text: &str) -> String {
    fold_normalized(&normalize(text))
}

fn fold_normalized(text: &str) -> String {
    // A full-width percent sign has turned into one that starts an escape.
    let bytes = unescape(text.as_bytes()).bytes;
    // `ẞ` reaches `ss` only from lower case, and `İ` is a plain `i` to Java and Python.
    let text = String::from_utf8_lossy(&bytes).to_lowercase();
    let piece = |piece| normalize(&loosen(piece)).replace("i\u{307}", "i");
    text.split(SEPARATORS).map(piece).collect::<Vec<_>>().join("/")
}

/// Returns the text in NFKC, without its invisible characters.
pub fn normalize(text: &str) -> String {
    text.chars().filter(|c| !is_ignorable(*c)).nfkc().collect()
}

/// Whether the character has Unicode's property `Default_Ignorable_Code_Point`.
fn is_ignorable(c: char) -> bool {
    matches!(
        u32::from(c),
        0xad | 0x34f
            | 0x61c
            | 0x115f..=0x1160
            | 0x17b4..=0x17b5
            | 0x180b..=0x180f
            | 0x200b..=0x200f
            | 0x202a..=0x202e
            | 0x2060..=0x206f
            | 0x3164
            | 0xfe00..=0xfe0f
            | 0xfeff
            | 0xffa0
            | 0xfff0..=0xfff8
            | 0x1bca0..=0x1bca3
            | 0x1d173..=0x1d17a
            | 0xe0000..=0xe0fff
    )
}

/// Lax decoders read these as the character that has a shorter form, `.` and `/` among them.
fn has_overlong_or_surrogate(bytes: &[u8]) -> bool {
    (0..bytes.len()).any(|at| {
        matches!(
            bytes[at..],
            [0xc0 | 0xc1, ..]
                | [0xe0, 0x80..=0x9f, 0x80..=0xbf, ..]
                | [0xf0, 0x80..=0x8f, 0x80..=0xbf, 0x80..=0xbf, ..]
                | [0xf8 | 0xfc, 0x80, 0x80..=0xbf, 0x80..=0xbf, 0x80..=0xbf, ..]
                | [0xed, 0xa0..=0xaf, _, 0xed, 0xb0..=0xbf, ..]
        )
    })
}
