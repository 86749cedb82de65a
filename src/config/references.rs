//! A route's or a tool's `board` and `also`, and the keys that go with them.

use std::collections::BTreeMap;

use http::HeaderName;
use serde::Deserialize;

use super::access::Access;
use super::answer_field::with_one_group;
use super::lookups::Lookups;
use crate::input::{OneOrMany, Size};
use crate::policy::{
    PathPattern, Place, Pointer, Reference, References, ReferencesDraft, Step, ValuePattern,
};
use crate::string_types::{Invalid, invalid, suggestion};

const DEFAULT_MAX_BODY: usize = 1 << 20;
const MAX_BODY: usize = 64 << 20;

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a reference such as { query = \"project_id\" }")]
pub(super) struct Table {
    path: Option<String>,
    query: Option<String>,
    header: Option<String>,
    body: Option<Pointer>,
    via: Option<String>,
    methods: Vec<String>,
    fill: bool,
    list: bool,
    brackets: Option<bool>,
    separator: Option<char>,
    pattern: Option<String>,
    may_be_new: bool,
    deletes_board: Option<bool>,
    #[serde(skip)]
    is_default: bool,
}

impl crate::input::Noun for Table {
    const NOUN: &str = "a reference";
}

pub(super) struct Context<'a> {
    pub access: &'a Access,
    pub lookups: &'a Lookups,
}

/// As a route has them.
#[derive(Default)]
pub(super) struct Keys {
    pub board: Option<OneOrMany<Table>>,
    pub also: Option<OneOrMany<Table>>,
    pub account: bool,
    pub fields: Option<Vec<String>>,
    pub force: BTreeMap<String, toml::Value>,
    pub unread_bodies: Vec<String>,
    pub json_only: bool,
    pub max_body: Option<Size>,
}

impl Keys {
    /// `is_pinned` is whether the path has `access.board_param`.
    pub fn check(
        self,
        path: Option<&PathPattern>,
        is_pinned: bool,
        context: &Context<'_>,
    ) -> Result<Option<References>, Invalid> {
        if self.board.as_ref().is_some_and(|board| board.0.is_empty()) {
            return Err(invalid!("board is an empty list; name a place, or leave the key out"));
        }
        let has_board = self.board.is_some();
        let tables = |list: Option<OneOrMany<Table>>, is_board| {
            list.into_iter().flat_map(|it| it.0).map(move |it| it.check(is_board, path, context))
        };
        let mut list = tables(self.board, true)
            .chain(tables(self.also, false))
            .collect::<Result<Vec<_>, _>>()?;
        let force = self.force.into_iter().map(forced).collect::<Result<Vec<_>, _>>()?;
        let Access { board_params, board_via, .. } = context.access;
        let is_plain = list.is_empty() && self.fields.is_none() && force.is_empty();
        if is_plain && (self.max_body.is_some() || self.json_only || !self.unread_bodies.is_empty())
        {
            return Err(invalid!(
                "max_body, json_only and unread_bodies need fields, or a reference in the query or the body"
            ));
        }
        if is_plain && !(is_pinned && board_via.is_some()) {
            return Ok(None);
        }
        let is_own = |it: &Reference| {
            it.is_board
                && matches!(&it.place, Place::Path(name, _) if *board_params == [name.as_str()])
        };
        if is_pinned && !list.iter().any(is_own) {
            list.insert(
                if has_board { list.len() } else { 0 },
                Reference {
                    place: Place::Path(board_params.join("}/{"), None),
                    is_board: !has_board,
                    methods: Vec::new(),
                    via: board_via.clone(),
                    names_board: true,
                    deletes_board: false,
                    is_default: false,
                    fill: false,
                    list: false,
                    brackets: false,
                    separator: None,
                    pattern: None,
                    may_be_new: false,
                },
            );
        }
        check_together(&list, &force)?;
        let max_body = self.max_body.map_or(DEFAULT_MAX_BODY, |size| size.0);
        if !(1..=MAX_BODY).contains(&max_body) {
            return Err(invalid!("max_body must be from 1 B to {}", Size(MAX_BODY)));
        }
        Ok(Some(References::new(ReferencesDraft {
            list,
            account: self.account,
            json_only: self.json_only,
            fields: self.fields.map(|all| all.iter().map(|it| field(it)).collect()).transpose()?,
            force,
            unread_bodies: self
                .unread_bodies
                .iter()
                .map(|it| media_type(it))
                .collect::<Result<_, _>>()?,
            max_body,
        })))
    }
}

pub(super) fn of_tool(
    board_argument: Option<String>,
    board: Option<OneOrMany<Table>>,
    also: Option<OneOrMany<Table>>,
    context: &Context<'_>,
) -> Result<Option<References>, Invalid> {
    if board_argument.is_some() && board.is_some() {
        return Err(invalid!("board_argument is the short form of board; keep one"));
    }
    let short = |name| Table { body: Some(Pointer(vec![Step::Member(name)])), ..Table::default() };
    let board = board.or(board_argument.map(|name| OneOrMany(vec![short(name)])));
    Keys { board, also, ..Keys::default() }.check(None, false, context)
}

impl Table {
    pub fn fits(&self, path: &PathPattern) -> bool {
        self.path.as_ref().is_none_or(|name| path.position(name.trim()).is_some())
    }

    pub fn as_default(&self) -> Self {
        Self { is_default: true, ..self.clone() }
    }

    pub fn query(&self) -> Option<&String> {
        self.query.as_ref()
    }

    pub fn path_parameter(&self) -> Option<&String> {
        self.path.as_ref()
    }

    pub fn reads_the_same_as(&self, other: &Self) -> bool {
        (&self.path, &self.query, &self.header, &self.body, &self.via)
            == (&other.path, &other.query, &other.header, &other.body, &other.via)
    }

    /// There is no `path` for a tool.
    fn check(
        self,
        is_board: bool,
        path: Option<&PathPattern>,
        context: &Context<'_>,
    ) -> Result<Reference, Invalid> {
        let Self { fill, list, separator, is_default, may_be_new, .. } = self;
        let place = match (self.path, self.query, self.header, self.body, path) {
            (None, None, None, Some(pointer), _) => Place::Body(into_object(pointer)?),
            (.., None) => {
                return Err(invalid!(
                    "a tool's reference has body, which points into its arguments"
                ));
            }
            (Some(name), None, None, None, Some(path)) => {
                let name = name.trim().trim_matches(['{', '}']);
                let hint = suggestion(name, path.parameters());
                let at = path
                    .position(name)
                    .ok_or_else(|| invalid!("the path has no {{{name}}}{hint}"))?;
                Place::Path(name.into(), Some(at))
            }
            (None, Some(name), None, None, _) => Place::Query(parameter(&name)?),
            (None, None, Some(name), None, _) => Place::Header(header(&name)?),
            _ => {
                return Err(invalid!(
                    "a reference has exactly one of path, query, header and body"
                ));
            }
        };
        if (fill || list || separator.is_some())
            && !matches!(place, Place::Query(_) | Place::Header(_))
        {
            return Err(invalid!(
                "fill, list and separator go with query or header, not with {place}; in a body, write a list as \"/ids/*\""
            ));
        }
        if (fill || !self.methods.is_empty()) && (!is_board || path.is_none()) {
            return Err(invalid!("fill and methods belong in a route's board"));
        }
        let methods = self.methods.iter().map(|name| {
            method(name).ok_or_else(|| invalid!("{name:?} in methods is not one HTTP method"))
        });
        let methods = methods.collect::<Result<_, _>>()?;
        if may_be_new && (is_board || self.via.is_none()) {
            return Err(invalid!("may_be_new belongs in also, beside via"));
        }
        if fill && self.pattern.is_some() {
            return Err(invalid!("fill writes a bare id, so it cannot have a pattern"));
        }
        let pattern = self.pattern.map(|text| {
            with_one_group(&text).and_then(|alone| with_one_group(&format!("^(?:{alone})$")))
        });
        let pattern = pattern.transpose()?.map(ValuePattern);
        let is_pin = matches!(&place, Place::Path(name, _) if context.access.board_params == [name.as_str()]);
        let lookup = self.via.map(|name| context.lookups.named(&name)).transpose()?;
        let via = lookup.map(|it| it.name.clone()).or(context
            .access
            .board_via
            .clone()
            .filter(|_| is_pin));
        let is_a_board = via == context.access.board_via || lookup.is_none_or(|it| it.names_board);
        let names_board = is_pin || self.deletes_board.unwrap_or(is_a_board);
        Ok(Reference {
            place,
            is_board,
            methods,
            via,
            names_board,
            deletes_board: self.deletes_board == Some(true),
            is_default,
            fill,
            list,
            brackets: self.brackets.unwrap_or(true),
            separator,
            pattern,
            may_be_new,
        })
    }
}

fn check_together(list: &[Reference], force: &[(String, String)]) -> Result<(), Invalid> {
    if list.iter().filter(|reference| reference.fill).count() > 1 {
        return Err(invalid!("only one reference can have fill = true"));
    }
    match force
        .iter()
        .find(|(name, _)| list.iter().any(|it| it.place == Place::Query(name.clone())))
    {
        Some((name, _)) => Err(invalid!("{name} is both forced and read by a reference; keep one")),
        None => Ok(()),
    }
}

fn into_object(pointer: Pointer) -> Result<Pointer, Invalid> {
    match pointer.0.first() {
        Some(Step::Member(name)) if name.contains(char::is_alphanumeric) => Ok(pointer),
        _ => Err(invalid!("{pointer} must start with a member's name, since a body is an object")),
    }
}

pub(super) fn parameter(name: &str) -> Result<String, Invalid> {
    match name.trim() {
        name if name.contains(char::is_alphanumeric)
            && !name.contains(['&', '=', ';', '?'])
            && !name.starts_with('/') =>
        {
            Ok(name.into())
        }
        _ => Err(invalid!("{name:?} is not the name of a query parameter")),
    }
}

fn header(name: &str) -> Result<HeaderName, Invalid> {
    name.trim().parse().map_err(|_| invalid!("{name:?} is not the name of a header"))
}

fn forced((name, value): (String, toml::Value)) -> Result<(String, String), Invalid> {
    let value = match value {
        toml::Value::String(text) => text,
        toml::Value::Integer(_) | toml::Value::Boolean(_) => value.to_string(),
        _ => return Err(invalid!("force.{name} must be a string, a whole number or a boolean")),
    };
    Ok((parameter(&name)?, value))
}

fn field(text: &str) -> Result<String, Invalid> {
    match text.trim() {
        "*" => Ok("*".into()),
        pointer if pointer.starts_with('/') => Ok(into_object(pointer.parse()?)?.to_string()),
        name => parameter(name),
    }
}

fn media_type(text: &str) -> Result<String, Invalid> {
    let is_word = |it: &str| {
        !it.is_empty()
            && it.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-._".contains(&byte))
    };
    match text.trim().split_once('/') {
        Some((kind, subtype))
            if (kind, subtype) == ("*", "*")
                || is_word(kind) && (subtype == "*" || is_word(subtype)) =>
        {
            Ok(text.trim().to_ascii_lowercase())
        }
        _ => Err(invalid!(
            "{text:?} in unread_bodies is not a media type such as \"application/octet-stream\" or \"image/*\""
        )),
    }
}

pub(super) fn method(name: &str) -> Option<String> {
    let method = name.trim().to_ascii_uppercase();
    (!method.is_empty() && method.bytes().all(|b| b.is_ascii_uppercase() || b == b'-'))
        .then_some(method)
}
