//! A bound on JSON that will be parsed into a tree, which can take 100 times the bytes of its text.

/// Each takes about 700 bytes in a tree, and another value at most about 130.
const MAX_OBJECTS: usize = 10_000;

#[derive(Debug, Clone, Copy)]
pub struct JsonBound {
    values: usize,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum TooMuchJson {
    #[error("has more than {0} JSON values")]
    Values(usize),
    #[error("has more than {MAX_OBJECTS} JSON objects")]
    Objects,
}

impl JsonBound {
    /// For what a caller sends.
    pub const SENT: Self = Self { values: 10_000 };
    /// For the answer of a server that the configuration names.
    pub const FETCHED: Self = Self { values: 50_000 };

    /// It only counts, and leaves mistakes to the parser. An empty list or object counts twice.
    pub fn check(self, json: &[u8]) -> Result<(), TooMuchJson> {
        if json.len() < self.values.min(MAX_OBJECTS) {
            return Ok(());
        }
        let (mut values, mut objects, mut is_quoted) = (1, 0, false);
        let mut bytes = json.iter();
        while let Some(byte) = bytes.next() {
            match (byte, is_quoted) {
                (b'"', _) => is_quoted = !is_quoted,
                (b'\\', true) => drop(bytes.next()),
                (b',' | b'[', false) => values += 1,
                (b'{', false) => (values, objects) = (values + 1, objects + 1),
                _ => {}
            }
        }
        match (values > self.values, objects > MAX_OBJECTS) {
            (true, _) => Err(TooMuchJson::Values(self.values)),
            (_, true) => Err(TooMuchJson::Objects),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_and_objects_count_but_nothing_in_a_string() {
        let list = |item: &str, count| format!("[{}]", vec![item; count].join(",")).into_bytes();
        assert_eq!(JsonBound::SENT.check(&list(r#""\",[{\\""#, 9_999)), Ok(()));
        assert_eq!(
            JsonBound::SENT.check(&list(r#""\\""#, 10_000)),
            Err(TooMuchJson::Values(10_000))
        );
        assert_eq!(JsonBound::FETCHED.check(&list(r#"{"":0}"#, 10_000)), Ok(()));
        assert_eq!(JsonBound::FETCHED.check(&list(r#"{"":0}"#, 10_001)), Err(TooMuchJson::Objects));
    }
}
