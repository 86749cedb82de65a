//! `[lookups.NAME]`: how to find the board of an object.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue};
use serde::Deserialize;
use toml::Spanned;
use url::Url;

use super::Source;
use super::statement::Statement;
use super::sync::AppDatabase;
use super::tls::CaFile;
use crate::policy::{Pointer, Step};
use crate::string_types::{Invalid, invalid, suggestion};
use crate::time::Span;
use crate::token::Secret;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Table {
    sql: Option<Spanned<String>>,
    database: Option<Spanned<Secret>>,
    url: Option<Spanned<Secret>>,
    id: Option<Pointer>,
    board_id: Option<Pointer>,
    #[serde(default)]
    headers: BTreeMap<String, Secret>,
    ca_file: Option<PathBuf>,
    cache: Option<Span>,
    #[serde(default)]
    names_board: bool,
}

pub struct Lookups(BTreeMap<Arc<str>, Arc<Lookup>>);

pub struct Lookup {
    pub name: Arc<str>,
    pub source: LookupSource,
    pub cache: Option<Duration>,
    /// Whether its values are other names of boards, such as slugs.
    pub names_board: bool,
    /// The same for the same settings, so that a reload keeps connections and answers.
    pub fingerprint: u64,
}

pub enum LookupSource {
    Sql(AppDatabase, Statement),
    Http(HttpLookup),
}

pub struct HttpLookup {
    /// With `{id}` in it.
    pub template: Secret,
    /// The same, for what does not depend on the value.
    pub sample: Url,
    pub id: Pointer,
    pub board_id: Pointer,
    pub headers: HeaderMap,
    pub ca_file: Option<CaFile>,
}

impl Lookups {
    /// `sync_url` is the default database.
    pub(super) fn check(
        tables: BTreeMap<String, Spanned<Table>>,
        sync_url: Option<&Spanned<Secret>>,
        source: &Source,
    ) -> Result<Self, Invalid> {
        let lookups = tables.into_iter().map(|(name, table)| {
            let (name, at) = (Arc::<str>::from(name), Spanned::new(table.span(), ()));
            let mistake = |what: Invalid| source.error(&at, format_args!("lookups.{name}: {what}"));
            let lookup = table.into_inner().check(name.clone(), sync_url, source, mistake)?;
            Ok((name, lookup.into()))
        });
        lookups.collect::<Result<_, _>>().map(Self)
    }

    pub fn get(&self, name: &str) -> Option<&Arc<Lookup>> {
        self.0.get(name)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Lookup>> {
        self.0.values()
    }

    pub(super) fn named(&self, name: &str) -> Result<&Arc<Lookup>, Invalid> {
        self.get(name.trim()).ok_or_else(|| {
            let hint = suggestion(name, self.0.keys().map(|known| &**known));
            invalid!("there is no [lookups.{name}]{hint}")
        })
    }
}

impl Table {
    fn check(
        self,
        name: Arc<str>,
        sync_url: Option<&Spanned<Secret>>,
        source: &Source,
        mistake: impl Fn(Invalid) -> Invalid,
    ) -> Result<Lookup, Invalid> {
        let Self { sql, database, url, id, board_id, headers, ca_file, cache, names_board } = self;
        let (cache, mut hasher) =
            (cache.map(|span| span.0).filter(|it| !it.is_zero()), DefaultHasher::new());
        (&name, cache, &id, &board_id).hash(&mut hasher);
        let has_http_keys =
            id.is_some() || board_id.is_some() || !headers.is_empty() || ca_file.is_some();
        let found = match (sql, url) {
            (Some(sql), None) if !has_http_keys => {
                let url = database.as_ref().or(sync_url);
                let url = url.ok_or_else(|| {
                    mistake(invalid!("it needs a database, since there is no sync.url"))
                })?;
                (sql.get_ref(), url.get_ref().expose()).hash(&mut hasher);
                let own =
                    AppDatabase::check(url, "a lookup's database", database.is_some(), source)?;
                let statement = Statement::parse(own.statement(sql, source)?.as_str(), &own)
                    .map_err(&mistake)?;
                LookupSource::Sql(own, statement)
            }
            (None, Some(url)) if database.is_none() => {
                let (id, board_id) = id.zip(board_id).ok_or_else(|| {
                    mistake(invalid!("it needs id and board_id, as JSON pointers into the answer"))
                })?;
                if id.0.contains(&Step::Each) {
                    return Err(mistake(invalid!("id points at one value, so it has no *")));
                }
                let template = url.get_ref().clone();
                template.expose().hash(&mut hasher);
                headers.iter().for_each(|(name, value)| (name, value.expose()).hash(&mut hasher));
                // A reload reads the file again, and the client must then be made anew.
                ca_file.as_ref().map(|_| rand::random::<u64>()).hash(&mut hasher);
                LookupSource::Http(HttpLookup {
                    sample: source.at(url, |url| sample(url.expose()))?,
                    headers: headers
                        .into_iter()
                        .map(header)
                        .collect::<Result<_, _>>()
                        .map_err(&mistake)?,
                    ca_file: CaFile::read(ca_file, source).map_err(&mistake)?,
                    template,
                    id,
                    board_id,
                })
            }
            _ => {
                return Err(mistake(invalid!(
                    "give either sql, with a database, or url, with id, board_id and headers"
                )));
            }
        };
        Ok(Lookup { name, source: found, cache, names_board, fingerprint: hasher.finish() })
    }
}

/// No message repeats the URL, which may hold a key.
fn sample(template: &str) -> Result<Url, Invalid> {
    let [one, other] = ["1", "2"].map(|id| Url::parse(&template.trim().replace("{id}", id)).ok());
    let urls = one.zip(other).filter(|(one, other)| {
        matches!(one.scheme(), "http" | "https")
            && one.authority() == other.authority()
            && one != other
            && one.fragment().is_none()
    });
    urls.map(|(url, _)| url).ok_or_else(|| {
        invalid!("a lookup's url is an http or https URL with {{id}} in its path or query")
    })
}

fn header((name, value): (String, Secret)) -> Result<(HeaderName, HeaderValue), Invalid> {
    let pair = name.trim().parse().ok().zip(HeaderValue::from_str(value.expose().trim()).ok());
    let (name, mut value) = pair.ok_or_else(|| {
        invalid!("the header {name:?} has a name or a value that HTTP does not allow")
    })?;
    value.set_sensitive(true);
    Ok((name, value))
}
