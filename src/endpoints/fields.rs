//! A form or a query as a browser sends it.

use crate::oauth::{ErrorCode, OAuthError};

/// A name may repeat.
pub struct Fields(Vec<(String, String)>);

impl Fields {
    pub fn of(body: &[u8]) -> Self {
        Self(form_urlencoded::parse(body).into_owned().collect())
    }

    pub fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        self.0.iter().filter(move |(found, _)| found == name).map(|(_, value)| value.as_str())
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
