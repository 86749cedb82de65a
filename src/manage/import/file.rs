//! A file of keys, read and checked as far as it can be with no store.

use std::collections::HashMap;
use std::str::FromStr;

use super::cells::{Cells, Column, Columns};
use super::problems::{Place, Problems};
use super::{csv, dates, hashes, json};
use crate::config::ImportFormat;
use crate::directory::{BoardId, OrganizationId, UserId};
use crate::input::{decode, wrapping_in};
use crate::manage::minting::{Mint, check_name};
use crate::policy::RequestedScopes;
use crate::store::TokenCollection;
use crate::string_types::{Invalid, invalid};
use crate::time::Timestamp;
use crate::token::{Kind, Scope, Secret};

/// They are stored in one transaction, which other writers wait for.
const MAX_KEYS: usize = 250_000;

/// What the operator says, where the file does not.
#[derive(Default)]
pub struct Defaults {
    pub kind: Option<Kind>,
    pub preset: Option<String>,
    /// The unknown columns that limit no key.
    pub ignored_columns: Vec<String>,
}

pub struct KeyFile {
    pub(super) keys: Vec<Key>,
    /// Rows that say the same as an earlier one.
    pub(super) repeats: usize,
    /// What was ignored or guessed.
    pub notes: Vec<String>,
}

/// Not `Debug`: a weak key can be found from its hash.
pub(super) struct Key {
    pub place: Place,
    pub hash: Vec<u8>,
    /// The key itself, if the file has it.
    pub secret: Option<Secret>,
    pub collection: TokenCollection,
    pub boards: Option<Vec<BoardId>>,
    pub name: String,
    pub scopes: RequestedScopes,
    pub expires_at: Option<Timestamp>,
}

impl KeyFile {
    pub const MAX_MIB: u64 = 64;

    pub fn parse(
        bytes: &[u8],
        format: &ImportFormat,
        defaults: &Defaults,
    ) -> Result<Self, Problems> {
        let (text, is_guessed) = text_of(bytes).map_err(Problems::of_file)?;
        if text.trim().is_empty() {
            return Err(Problems::of_file("it is empty"));
        }
        if let Some((line, cause)) = wrapping_in(&text) {
            return Err(Problems::at(Place::Line(line), cause));
        }
        let mut file = Self { keys: Vec::new(), repeats: 0, notes: Vec::new() };
        let (mut columns, mut problems) =
            (Columns::new(format, &defaults.ignored_columns), Problems::default());
        let mut by_hash = HashMap::<Vec<u8>, usize>::new();
        let each = |place, cells: Result<Cells, Invalid>| {
            let row = cells.map(|cells| Row { cells, format, defaults, is_guessed });
            match row.and_then(|row| row.key(place)) {
                Err(error) => problems.add(place, error),
                Ok(key) => match by_hash.get(&key.hash).and_then(|at| file.keys.get(*at)) {
                    Some(first) if first.grants_as(&key) => file.repeats += 1,
                    Some(Key { place: first, .. }) => problems.add(
                        place,
                        format_args!(
                            "{first} has the same key, with another owner, scopes or expiry"
                        ),
                    ),
                    None => {
                        by_hash.insert(key.hash.clone(), file.keys.len());
                        file.keys.push(key);
                    }
                },
            }
            match file.keys.len() {
                ..=MAX_KEYS => Ok(()),
                _ => Err(Problems::of_file(format_args!(
                    "it has more than {MAX_KEYS} keys; split it"
                ))),
            }
        };
        match text.trim_start().starts_with(['[', '{']) {
            true => json::read(&text, &mut columns, each)?,
            false => csv::read(&text, &mut columns, each)?,
        }
        if is_guessed {
            file.notes.push("the file is not UTF-8, so names were read as Windows-1252".into());
        }
        let ignored = columns.ignored.iter().take(50);
        file.notes
            .extend(ignored.map(|name| format!("the column {name} is not known, and was ignored")));
        problems.or(file)
    }
}

/// Also tells whether the encoding is a guess. Spreadsheets save in the system's code page.
fn text_of(bytes: &[u8]) -> Result<(String, bool), Invalid> {
    let guess = |error| {
        if encoding_rs::Encoding::for_bom(bytes).is_some() || bytes.contains(&0) {
            return Err(error);
        }
        let (text, _) = encoding_rs::WINDOWS_1252.decode_without_bom_handling(bytes);
        Ok((decode(text.as_bytes())?, true))
    };
    decode(bytes).map(|text| (text, false)).or_else(guess)
}

impl Key {
    fn grants_as(&self, other: &Self) -> bool {
        (&self.collection, &self.boards, &self.scopes, self.expires_at)
            == (&other.collection, &other.boards, &other.scopes, other.expires_at)
    }
}

struct Row<'a> {
    cells: Cells,
    format: &'a ImportFormat,
    defaults: &'a Defaults,
    is_guessed: bool,
}

impl Row<'_> {
    fn key(&self, place: Place) -> Result<Key, Invalid> {
        let hash = self.hash()?;
        self.check_nothing_holds_the_key()?;
        let (collection, boards) = self.owner()?;
        let default_name = || format!("Imported {} key", self.format.name);
        let name = self.cells.get(Column::Name).map_or_else(default_name, Into::into);
        check_name(collection.kind(), &name)?;
        let expires_at = self.cells.get(Column::Expires).map(dates::expiry).transpose()?.flatten();
        let secret = self.cells.get(Column::Key).map(|key| key.to_owned().into());
        Ok(Key {
            place,
            hash,
            secret,
            collection,
            boards,
            name,
            scopes: self.scopes()?,
            expires_at,
        })
    }

    fn hash(&self) -> Result<Vec<u8>, Invalid> {
        let format = self.format;
        let misshapen = || invalid!("the key does not match imports.{}.pattern", format.name);
        let of_key =
            self.cells.get(Column::Key).map(|key| format.hash_of(key).ok_or_else(misshapen));
        let stated = self.cells.get(Column::Hash).map(|text| hashes::parse(format, text));
        match (of_key.transpose()?, stated.transpose()?) {
            (Some(of_key), Some(stated)) if of_key != stated => {
                Err(invalid!("the hash is not that of the key"))
            }
            (of_key, stated) => of_key.or(stated).ok_or_else(|| invalid!("it has no key or hash")),
        }
    }

    /// These columns are stored and shown as they are.
    fn check_nothing_holds_the_key(&self) -> Result<(), Invalid> {
        let secrets = [Column::Key, Column::Hash].map(|column| self.cells.get(column));
        let holds_it = |column: &Column| {
            let cell = self.cells.get(*column).unwrap_or_default();
            secrets.iter().flatten().any(|secret| cell.contains(secret))
        };
        match [Column::Name, Column::User, Column::Board, Column::Organization]
            .into_iter()
            .find(holds_it)
        {
            Some(column) => Err(invalid!("{column} holds the key, which must not be stored")),
            None => Ok(()),
        }
    }

    fn owner(&self) -> Result<(TokenCollection, Option<Vec<BoardId>>), Invalid> {
        let user: Option<UserId> = self.id(Column::User)?;
        let board: Option<BoardId> = self.id(Column::Board)?;
        let organization: Option<OrganizationId> = self.id(Column::Organization)?;
        let stated = self.cells.get(Column::Kind).map(|word| {
            let kind = word.to_ascii_lowercase().replace("svc", "service").parse::<Kind>();
            kind.map_err(|_| invalid!("kind must be pat, bat, eat or service"))
        });
        let kind = match (stated.transpose()?.or(self.defaults.kind), &user, &board, &organization)
        {
            (Some(kind), ..) => kind,
            (None, Some(_), ..) => Kind::Personal,
            (None, None, _, Some(_)) => Kind::Enterprise,
            (None, None, Some(_), None) => Kind::Board,
            // A service token reaches everywhere, so it is never assumed.
            (None, None, None, None) => {
                return Err(invalid!("it has no user, board or organization"));
            }
        };
        // Release 0.2 would know such a key, and let it reach every board.
        let owned = Mint::owned_by(kind, user, board.as_slice(), organization);
        owned.filter(|(_, boards)| kind != Kind::Personal || boards.is_none()).ok_or_else(|| {
            let needs = match kind {
                Kind::Personal => "a user, and no board or organization",
                Kind::Board => "a board, and no user or organization",
                Kind::Enterprise => "an organization, and no user",
                Kind::Service => "no user, board or organization",
            };
            invalid!("{} has {needs}", kind.noun())
        })
    }

    fn id<T: FromStr>(&self, column: Column) -> Result<Option<T>, Invalid> {
        let Some(text) = self.cells.get(column) else { return Ok(None) };
        if self.is_guessed && !text.is_ascii() {
            return Err(invalid!("{column} is not UTF-8 text; save the file as UTF-8"));
        }
        if text.contains("E+") && text.replace(',', ".").parse::<f64>().is_ok() {
            return Err(invalid!(
                "{column} is a number that a spreadsheet has rounded; export it as text"
            ));
        }
        text.parse().map(Some).map_err(|_| invalid!("{column} is not an id of 1 to 255 characters"))
    }

    fn scopes(&self) -> Result<RequestedScopes, Invalid> {
        match (self.cells.get(Column::Scopes), self.cells.get(Column::Preset)) {
            (Some(_), Some(_)) => Err(invalid!("it has both scopes and a preset; keep one")),
            (Some(list), None) => scope_list(list).map(RequestedScopes::Scopes),
            (None, preset) => Ok(preset
                .or(self.defaults.preset.as_deref())
                .map_or(RequestedScopes::Unstated, |name| RequestedScopes::Preset(name.into()))),
        }
    }
}

/// Plain words, a JSON list or a Postgres array.
fn scope_list(text: &str) -> Result<Vec<Scope>, Invalid> {
    let inner = |open, close| text.strip_prefix(open)?.strip_suffix(close);
    let list = inner('[', ']').or(inner('{', '}')).unwrap_or(text).replace("\\/", "/");
    let words = list.split(|c: char| c.is_whitespace() || ",;".contains(c));
    let scope = |word: &str| {
        word.parse().map_err(|_| match word.contains('*') {
            true => invalid!("scopes holds a *; use a preset, such as full_access"),
            false => invalid!("scopes is not a list of scopes"),
        })
    };
    words
        .map(|word| word.trim_matches(['"', '\'']))
        .filter(|it| !it.is_empty())
        .map(scope)
        .collect()
}
