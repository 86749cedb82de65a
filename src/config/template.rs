//! The value of a mapped header, such as `Bearer {user_id}`.

use std::str::FromStr;

use serde::de::value::SeqAccessDeserializer;
use serde::de::{SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use toml::Spanned;

use crate::input::Part;
use crate::string_types::{Invalid, invalid, words};

words! {
    /// Something that the app can be told about a request that passed.
    IdentityField {
        AuthType = "auth_type",
        TokenId = "token_id",
        UserId = "user_id",
        Email = "email",
        UserName = "user_name",
        Scopes = "scopes",
        BoardId = "board_id",
        OrganizationId = "organization_id",
        Boards = "boards",
        ExternalUserId = "external_user_id",
        ExternalProfile = "external_profile",
    }
}

/// Not `Debug`: its text is often the app's own key.
pub struct Template(pub Vec<Piece>);

pub enum Piece {
    Text(String),
    Field(IdentityField),
}

/// One text, or a list of them that each keep their place in the file.
pub(super) enum Choices {
    One(String),
    Several(Vec<Spanned<String>>),
}

impl Choices {
    pub fn texts(choices: &Spanned<Self>) -> Result<Vec<Spanned<String>>, Invalid> {
        match choices.get_ref() {
            Self::One(text) => Ok(vec![Spanned::new(choices.span(), text.clone())]),
            Self::Several(none) if none.is_empty() => Err(invalid!("the list of values is empty")),
            Self::Several(texts) => Ok(texts.clone()),
        }
    }
}

impl<'de> Deserialize<'de> for Choices {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(Self::Several(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Choices {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a list, or a string")
    }

    fn visit_str<E>(self, text: &str) -> Result<Self, E> {
        Ok(Self::One(text.into()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Self, A::Error> {
        Vec::deserialize(SeqAccessDeserializer::new(list)).map(Self::Several)
    }
}

impl Template {
    pub(super) fn is_constant(&self) -> bool {
        self.0.iter().all(|piece| matches!(piece, Piece::Text(_)))
    }

    pub(super) fn names_a_user(&self) -> bool {
        use IdentityField::{Email, ExternalUserId, UserId, UserName};
        self.0
            .iter()
            .any(|piece| matches!(piece, Piece::Field(UserId | Email | UserName | ExternalUserId)))
    }

    /// Values from the environment are text, unless the whole is a good template as it stands.
    pub(super) fn with_values(parts: &[Part]) -> Result<Self, Invalid> {
        let whole: String = parts.iter().map(Part::text).collect();
        whole.parse().or_else(|error| {
            if whole.trim().contains(char::is_control) {
                return Err(error);
            }
            // The text has no control character, so one can stand for a brace that opens nothing.
            let masked = parts.iter().map(|part| match part {
                Part::Written(text) => text.clone(),
                Part::Variable { value, .. } => value.replace('{', "\0"),
            });
            let mut template = Self::split(&String::from_iter(masked))?;
            for piece in &mut template.0 {
                if let Piece::Text(text) = piece {
                    *text = text.replace('\0', "{");
                }
            }
            Ok(template)
        })
    }

    fn split(text: &str) -> Result<Self, Invalid> {
        let is_name = |name: &str| {
            !name.is_empty() && name.bytes().all(|b| b.is_ascii_alphabetic() || b == b'_')
        };
        let mut chunks = text.trim().split('{');
        let mut pieces = vec![Piece::Text(chunks.next().unwrap_or_default().into())];
        for chunk in chunks {
            match chunk.split_once('}').filter(|(name, _)| is_name(name)) {
                Some((name, after)) => {
                    let fact =
                        name.parse().map_err(|error| invalid!("unknown placeholder: {error}"))?;
                    pieces.extend([Piece::Field(fact), Piece::Text(after.into())]);
                }
                None if resembles_a_placeholder(chunk) => {
                    let names = IdentityField::WORDS.join(", ");
                    return Err(invalid!(
                        "a placeholder is only a name in braces, with no default or filter; the names are {names}"
                    ));
                }
                None => pieces.push(Piece::Text(format!("{{{chunk}"))),
            }
        }
        Ok(Self(pieces))
    }
}

/// Whether the text after a brace starts with a placeholder's name, as in `{user_id|bot}` or `{ user.id }`.
fn resembles_a_placeholder(text: &str) -> bool {
    let name =
        text.trim_start().split(|c: char| !c.is_ascii_alphabetic() && !"_-.".contains(c)).next();
    let name = name.unwrap_or_default();
    // `{email:{email}}` is an object that holds a placeholder.
    let is_key = !text.contains('}') && text.contains(':');
    let names = [name.replace(['-', '.'], "_"), name.split('.').next().unwrap_or_default().into()];
    !is_key && names.iter().any(|name| name.parse::<IdentityField>().is_ok())
}

impl FromStr for Template {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        if text.trim().contains(|c: char| c.is_control()) {
            return Err(invalid!("a header's value cannot hold a line break or control character"));
        }
        Self::split(text)
    }
}
