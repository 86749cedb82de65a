//! Reading the files that people write, and pointing at their mistakes.

mod document;
mod encoding;
mod json_bound;
mod one_or_many;
mod size;
mod strict_json;
mod unrepeated;
mod url_values;
mod variables;
mod wrapping;

pub use document::{Document, json_cause};
pub use encoding::{decode, read_bytes, read_stdin, read_text};
pub use json_bound::JsonBound;
pub use unrepeated::Unrepeated;
pub use variables::Part;

pub use one_or_many::{Noun, OneOrMany};
pub use size::Size;
pub use strict_json::{JsonError, JsonReader, Token, is_plain_number};
pub use wrapping::wrapping_in;
