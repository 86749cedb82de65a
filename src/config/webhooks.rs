//! `[webhooks.NAME]`.

use std::path::PathBuf;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::Deserialize;
use url::Url;

use super::issuer::web_url;
use super::{CaFile, Source};
use crate::input::OneOrMany;
use crate::store::{Action, EventAction, NoticeType};
use crate::string_types::{Invalid, invalid, suggestion};
use crate::token::Secret;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Table {
    url: Secret,
    secret: OneOrMany<String>,
    events: Option<OneOrMany<String>>,
    ca_file: Option<PathBuf>,
}

#[derive(Clone, PartialEq)]
pub struct Webhook {
    pub name: String,
    /// It may hold a secret, so no message shows it.
    pub url: Url,
    pub keys: Vec<Vec<u8>>,
    /// Each a type, or the start of some and a `*`.
    events: Vec<String>,
    pub ca_file: Option<CaFile>,
}

fn matches(pattern: &str, kind: &str) -> bool {
    pattern.strip_suffix('*').map_or(pattern == kind, |start| kind.starts_with(start))
}

fn key(secret: &str) -> Result<Vec<u8>, Invalid> {
    let key =
        secret.trim().strip_prefix("whsec_").and_then(|text| BASE64_STANDARD.decode(text).ok());
    key.filter(|key| key.len() >= 24).ok_or_else(|| {
        invalid!("a webhook's secret is whsec_ and 24 or more bytes in Base64, as from `openssl rand -base64 32`")
    })
}

impl Table {
    pub(super) fn check(self, name: String, source: &Source) -> Result<Webhook, Invalid> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
        if !(1..=64).contains(&name.len()) || !name.bytes().all(is_plain) {
            return Err(invalid!("a webhook's name is up to 64 ASCII letters, digits, - or _"));
        }
        let url = web_url(self.url.expose())
            .ok_or_else(|| invalid!("webhooks.{name}.url must be an http or https URL"))?;
        let keys = self.secret.0.iter().map(|secret| key(secret)).collect::<Result<Vec<_>, _>>()?;
        let events = self.events.map_or(vec!["*".into()], |list| {
            Vec::from_iter(list.0.iter().map(|it| it.trim().to_owned()))
        });
        if keys.is_empty() || events.is_empty() {
            return Err(invalid!("webhooks.{name} has an empty list for secret or events"));
        }
        let known = [Action::WORDS, EventAction::WORDS, NoticeType::WORDS].concat();
        if let Some(unknown) = events.iter().find(|it| !known.iter().any(|kind| matches(it, kind)))
        {
            let hint = suggestion(unknown, known.iter().copied());
            return Err(invalid!("no event is of the type {unknown:?}{hint}"));
        }
        Ok(Webhook { name, url, keys, events, ca_file: CaFile::read(self.ca_file, source)? })
    }
}

impl Webhook {
    pub fn wants(&self, kind: &str) -> bool {
        self.events.iter().any(|pattern| matches(pattern, kind))
    }
}
