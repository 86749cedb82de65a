//! `[jwt]` or `[[jwt]]`: the JWTs that stand for people.

use std::path::PathBuf;

use serde::Deserialize;
use toml::Spanned;

use super::issuer::KeySettings;
use super::{Claim, Issuer, Server, Source};
use crate::input::OneOrMany;
use crate::string_types::{Invalid, invalid};
use crate::token::Secret;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Table {
    issuer: Spanned<OrFalse>,
    audience: Spanned<OrFalse>,
    audience_claim: Option<Claim>,
    secret: Option<Secret>,
    public_key_file: Option<PathBuf>,
    jwks_url: Option<String>,
    jwks_file: Option<PathBuf>,
    ca_file: Option<PathBuf>,
    bearer_file: Option<PathBuf>,
    cookie: Option<String>,
    user_claim: Option<Claim>,
    email_claim: Option<Claim>,
    #[serde(default)]
    user_prefix: String,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected text in quotes, or false to skip the check")]
enum OrFalse {
    Switch(bool),
    Values(OneOrMany<String>),
}

#[derive(Clone, PartialEq)]
pub struct Jwt {
    pub issuer: Issuer,
    /// One must match. It is `None` if the audience is not checked.
    pub audiences: Option<Vec<String>>,
    pub audience_claim: Claim,
    pub cookie: Option<String>,
    pub user_claim: Claim,
    pub email_claim: Claim,
    pub user_prefix: String,
}

pub(super) fn check(
    tables: Option<Spanned<OneOrMany<Table>>>,
    server: &Server,
    source: &Source,
) -> Result<Vec<Jwt>, Invalid> {
    let Some((span, OneOrMany(tables))) = tables.map(|tables| (tables.span(), tables.into_inner()))
    else {
        return Ok(Vec::new());
    };
    let (is_lone, mut checked) = (tables.len() == 1, Vec::<Jwt>::new());
    for table in tables {
        // The tables of a list have no place of their own, so their issuer's line stands in.
        let at = Spanned::new(if is_lone { span.clone() } else { table.issuer.span() }, table);
        let jwt = source.at(at, |table| {
            let jwt = table.check(source)?;
            if jwt.cookie.is_some() {
                server.require_public_url("jwt.cookie")?;
            }
            if jwt.issuer.name.is_none() && !is_lone {
                return Err(invalid!(
                    "issuer = false is only for a lone [jwt]: the issuer tells several apart"
                ));
            }
            checked
                .iter()
                .try_for_each(|other| check_apart(&jwt.user_prefix, &other.user_prefix))?;
            Ok(jwt)
        })?;
        checked.push(jwt);
    }
    Ok(checked)
}

/// No issuer may be able to name another's users.
pub(super) fn check_apart(prefix: &str, other: &str) -> Result<(), Invalid> {
    match (prefix, other) {
        ("", "") => Err(invalid!(
            "two issuers lack a user_prefix, so each could name the other's users; give one a prefix such as \"partner:\""
        )),
        ("", _) | (_, "") => Ok(()),
        _ if prefix.starts_with(other) || other.starts_with(prefix) => Err(invalid!(
            "the user_prefix {prefix:?} overlaps {other:?}, so one issuer could name the other's users; choose two of which neither starts the other"
        )),
        _ => Ok(()),
    }
}

impl OrFalse {
    fn check(self, key: &str) -> Result<Option<Vec<String>>, Invalid> {
        match self {
            Self::Switch(false) => Ok(None),
            Self::Values(OneOrMany(values))
                if !values.is_empty() && values.iter().all(|it| !it.trim().is_empty()) =>
            {
                Ok(Some(values.iter().map(|value| value.trim().into()).collect()))
            }
            _ => Err(invalid!(
                "jwt.{key} must not be empty or true; name one, or write false to skip the check"
            )),
        }
    }
}

impl crate::input::Noun for Table {
    const NOUN: &str = "a table";
}

impl Table {
    fn check(self, source: &Source) -> Result<Jwt, Invalid> {
        if matches!(self.audience.get_ref(), OrFalse::Switch(false)) && self.secret.is_none() {
            source.warn(&self.audience, "with audience = false, a JWT that this issuer made for any other app counts here too");
        }
        let issuer = self.issuer.into_inner().check("issuer")?;
        let name = match issuer.as_deref() {
            None => None,
            Some([name]) => Some(name.as_str()),
            Some(_) => {
                return Err(invalid!(
                    "jwt.issuer is one name; write a [[jwt]] table for each issuer"
                ));
            }
        };
        let Self { secret, public_key_file, jwks_url, jwks_file, ca_file, bearer_file, .. } = self;
        Ok(Jwt {
            issuer: Issuer::check(
                "jwt",
                name,
                KeySettings { secret, public_key_file, jwks_url, jwks_file, ca_file, bearer_file },
                source,
            )?,
            audiences: self.audience.into_inner().check("audience")?,
            audience_claim: self.audience_claim.unwrap_or(Claim::named("aud")),
            cookie: self.cookie.map(|name| name.trim().into()),
            user_claim: self.user_claim.unwrap_or(Claim::named("sub")),
            email_claim: self.email_claim.unwrap_or(Claim::named("email")),
            user_prefix: self.user_prefix.trim().into(),
        })
    }
}
