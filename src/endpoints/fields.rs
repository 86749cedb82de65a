//! A form or a query as a browser sends it.

use crate::oauth::{ErrorCode, OAuthError};

/// A name may repeat. Its fields share one string, so that many tiny ones take little memory.
pub struct Fields {
    text: String,
    /// Of each name and its value.
    lengths: Vec<(u32, u32)>,
}

impl Fields {
    pub fn of(body: &[u8]) -> Self {
        let mut text = String::with_capacity(body.len());
        let lengths = Vec::from_iter(form_urlencoded::parse(body).map(|(name, value)| {
            text.extend([&*name, &*value]);
            (name.len() as u32, value.len() as u32)
        }));
        Self { text, lengths }
    }

    pub fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        let mut rest = self.text.as_str();
        self.lengths.iter().filter_map(move |&(name_length, value_length)| {
            let found = rest.split_at(name_length as usize);
            let value = found.1.split_at(value_length as usize);
            rest = value.1;
            (found.0 == name).then_some(value.0)
        })
    }

    pub fn parse_all<T: std::str::FromStr>(&self, name: &str) -> Result<Vec<T>, T::Err> {
        self.all(name).map(str::parse).collect()
    }

    pub fn get(&self, name: &str) -> &str {
        self.all(name).next().unwrap_or_default()
    }

    /// An OAuth parameter. One with no value counts as absent, and none may repeat (RFC 6749, 3.1).
    pub fn optional(&self, name: &str) -> Result<Option<&str>, OAuthError> {
        let mut values = self.all(name).filter(|value| !value.is_empty());
        match (values.next(), values.next()) {
            (value, None) => Ok(value),
            _ => Err(ErrorCode::InvalidRequest.because(format!("{name} is given twice"))),
        }
    }

    pub fn required(&self, name: &str) -> Result<&str, OAuthError> {
        self.optional(name)?
            .ok_or_else(|| ErrorCode::InvalidRequest.because(format!("{name} is missing")))
    }

    pub fn has(&self, name: &str, value: &str) -> bool {
        self.all(name).any(|found| found == value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_value_stays_with_its_name() {
        let fields = Fields::of(b"a=1&ab&&%C3%A9=%FF+x&a=&=a&a=b%3D");
        assert_eq!(Vec::from_iter(fields.all("a")), ["1", "", "b="]);
        assert_eq!((fields.get("é"), fields.get("b")), ("\u{fffd} x", ""));
    }
}
