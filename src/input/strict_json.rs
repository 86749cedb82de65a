//! Reads JSON that a client or an app sent, one token at a time, and copies nothing.
//!
//! serde would not show how a number is written, and would copy each string that has an escape.

use std::borrow::Cow;

const MAX_DEPTH: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub enum JsonError {
    #[error("is not valid JSON in UTF-8, at byte {0}")]
    Malformed(usize),
    #[error("is nested more than {MAX_DEPTH} levels deep")]
    TooDeep,
}

/// After `List` or `Object`, the reader is inside it.
#[derive(Clone, Copy)]
pub enum Token<'a> {
    Null,
    Bool(bool),
    Number(&'a str),
    Text(Quoted<'a>),
    List,
    Object,
}

/// Past 2^53, JavaScript reads a neighbouring number.
pub fn is_plain_number(number: &str) -> bool {
    number != "-0" && number.parse::<i64>().is_ok_and(|number| number.unsigned_abs() < 1 << 53)
}

/// A string as it was written, with its quotes.
#[derive(Clone, Copy)]
pub struct Quoted<'a> {
    pub raw: &'a str,
    has_escapes: bool,
    at: usize,
}

impl<'a> Quoted<'a> {
    /// It fails for half of a surrogate pair, which readers repair in different ways.
    pub fn decode(self) -> Result<Cow<'a, str>, JsonError> {
        match self.has_escapes {
            false => Ok(self.raw[1..self.raw.len() - 1].into()),
            true => serde_json::from_str(self.raw)
                .map(Cow::Owned)
                .map_err(|_| JsonError::Malformed(self.at)),
        }
    }
}

pub struct JsonReader<'a> {
    text: &'a str,
    at: usize,
    depth: usize,
    /// Whether a list or an object has just begun, so that no comma is due.
    has_just_opened: bool,
}

impl<'a> JsonReader<'a> {
    pub fn new(bytes: &'a [u8]) -> Result<Self, JsonError> {
        let text = str::from_utf8(bytes).map_err(|it| JsonError::Malformed(it.valid_up_to()))?;
        Ok(Self { text, at: 0, depth: 0, has_just_opened: false })
    }

    pub fn value(&mut self) -> Result<Token<'a>, JsonError> {
        match self.peek() {
            Some(b'"') => self.string().map(Token::Text),
            Some(b'[') => self.open(Token::List),
            Some(b'{') => self.open(Token::Object),
            Some(b'n') => self.word("null", Token::Null),
            Some(b't') => self.word("true", Token::Bool(true)),
            Some(b'f') => self.word("false", Token::Bool(false)),
            _ => self.number(),
        }
    }

    /// Whether the list has another value.
    pub fn next_item(&mut self) -> Result<bool, JsonError> {
        self.goes_on(b']')
    }

    /// The name of the object's next value.
    pub fn next_member(&mut self) -> Result<Option<Quoted<'a>>, JsonError> {
        if !self.goes_on(b'}')? {
            return Ok(None);
        }
        let name = self.string()?;
        self.expect(b':').map(|()| Some(name))
    }

    /// Reads to the end of the value that began with `token`.
    pub fn skip(&mut self, token: Token<'a>) -> Result<(), JsonError> {
        while match token {
            Token::List => self.next_item()?,
            Token::Object => self.next_member()?.is_some(),
            _ => false,
        } {
            let inner = self.value()?;
            self.skip(inner)?;
        }
        Ok(())
    }

    pub fn end(mut self) -> Result<(), JsonError> {
        self.peek().map_or(Ok(()), |_| Err(self.malformed()))
    }

    fn malformed(&self) -> JsonError {
        JsonError::Malformed(self.at)
    }

    fn rest(&self) -> &'a [u8] {
        &self.text.as_bytes()[self.at..]
    }

    fn peek(&mut self) -> Option<u8> {
        while self.take(|byte| matches!(byte, b' ' | b'\t' | b'\n' | b'\r')) {}
        self.rest().first().copied()
    }

    fn take(&mut self, wanted: impl Fn(u8) -> bool) -> bool {
        let is_there = self.rest().first().is_some_and(|byte| wanted(*byte));
        self.at += usize::from(is_there);
        is_there
    }

    fn expect(&mut self, wanted: u8) -> Result<(), JsonError> {
        self.peek();
        self.take(|byte| byte == wanted).then_some(()).ok_or(self.malformed())
    }

    fn open(&mut self, token: Token<'a>) -> Result<Token<'a>, JsonError> {
        (self.at, self.depth, self.has_just_opened) = (self.at + 1, self.depth + 1, true);
        if self.depth > MAX_DEPTH { Err(JsonError::TooDeep) } else { Ok(token) }
    }

    fn goes_on(&mut self, closing: u8) -> Result<bool, JsonError> {
        let is_first = std::mem::take(&mut self.has_just_opened);
        if self.peek() == Some(closing) {
            (self.at, self.depth) = (self.at + 1, self.depth.saturating_sub(1));
            return Ok(false);
        }
        if is_first { Ok(true) } else { self.expect(b',').map(|()| true) }
    }

    fn word(&mut self, word: &str, token: Token<'a>) -> Result<Token<'a>, JsonError> {
        self.rest().strip_prefix(word.as_bytes()).ok_or(self.malformed())?;
        self.at += word.len();
        Ok(token)
    }

    fn digits(&mut self) -> Result<(), JsonError> {
        let count = self.rest().iter().take_while(|byte| byte.is_ascii_digit()).count();
        self.at += count;
        if count > 0 { Ok(()) } else { Err(self.malformed()) }
    }

    fn number(&mut self) -> Result<Token<'a>, JsonError> {
        let start = self.at;
        self.take(|byte| byte == b'-');
        if !self.take(|byte| byte == b'0') {
            self.digits()?;
        }
        if self.take(|byte| byte == b'.') {
            self.digits()?;
        }
        if self.take(|byte| matches!(byte, b'e' | b'E')) {
            self.take(|byte| matches!(byte, b'+' | b'-'));
            self.digits()?;
        }
        Ok(Token::Number(&self.text[start..self.at]))
    }

    fn string(&mut self) -> Result<Quoted<'a>, JsonError> {
        self.expect(b'"')?;
        let (at, mut has_escapes) = (self.at - 1, false);
        loop {
            self.at += plain_length(self.rest());
            self.at += match self.rest() {
                [b'"', ..] => break,
                [b'\\', b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't', ..] => 2,
                [b'\\', b'u', rest @ ..]
                    if rest.get(..4).is_some_and(|it| it.iter().all(u8::is_ascii_hexdigit)) =>
                {
                    6
                }
                _ => return Err(self.malformed()),
            };
            has_escapes = true;
        }
        self.at += 1;
        Ok(Quoted { raw: &self.text[at..self.at], has_escapes, at })
    }
}

/// How many bytes come before a quote, a backslash or a control character.
fn plain_length(bytes: &[u8]) -> usize {
    let is_plain = |byte: &u8| (*byte != b'"') & (*byte != b'\\') & (*byte >= b' ');
    // A loop that cannot end early is vectorised.
    let blocks = bytes.as_chunks::<16>().0.iter();
    let whole =
        16 * blocks.take_while(|it| it.iter().fold(true, |all, byte| all & is_plain(byte))).count();
    whole + bytes[whole..].iter().take_while(|byte| is_plain(byte)).count()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    fn read(text: &str) -> Result<(), JsonError> {
        let mut reader = JsonReader::new(text.as_bytes())?;
        let token = reader.value()?;
        reader.skip(token)?;
        reader.end()
    }

    #[test]
    fn depth_is_limited() {
        let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
        assert_eq!(read(&nested(64)), Ok(()));
        assert_eq!(read(&nested(65)), Err(JsonError::TooDeep));
    }

    const PIECES: [&str; 26] = [
        "{",
        "}",
        "[",
        "]",
        ",",
        ":",
        "\"",
        "\"a\"",
        "\"a\":",
        "[]",
        "0",
        "1",
        "-",
        ".",
        "e",
        "+",
        " ",
        "\n",
        "null",
        "tru",
        "true",
        "\\",
        "\\u00e9",
        "é",
        "/*",
        "0123456789abcdefg",
    ];

    proptest! {
        #![proptest_config(Config { cases: 30_000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn it_takes_what_serde_takes(pieces in prop::collection::vec(prop::sample::select(&PIECES[..]), 0..5), shape in 0..4usize) {
            let text = ["@", "[@]", "{\"k\":@}", "\"@\""][shape].replace('@', &pieces.concat());
            let theirs = serde_json::from_str::<serde::de::IgnoredAny>(&text);
            prop_assert_eq!(read(&text).is_ok(), theirs.is_ok(), "{}", text);
        }
    }
}
