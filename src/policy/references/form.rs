//! Queries and URL-encoded forms.

use std::borrow::Cow;

use percent_encoding::{percent_decode_str, utf8_percent_encode};

use super::References;
use super::guards::{Cursor, Node};
use super::pointer::parts;
use super::reader::{
    MAX_WRITTEN, Reader, Sighting, at, check_no_method, fault, mistakable, unlisted,
};
use crate::policy::Denial;
use crate::string_types::URL_RESERVED;

/// Express and PHP silently drop all that comes after so many.
const MAX_PARAMETERS: usize = 1000;

#[derive(Clone, Copy, PartialEq)]
enum Source {
    Query,
    Body,
}

impl Source {
    fn name(self) -> &'static str {
        if self == Self::Query { "query" } else { "body" }
    }
}

impl<'r> Reader<'r> {
    pub fn query(&mut self, query: &str) -> Result<(), Denial> {
        match self.references.is_strict() {
            true => self.pairs(Source::Query, query),
            false => Ok(()),
        }
    }

    pub fn form(&mut self, body: &[u8]) -> Result<(), Denial> {
        let text = str::from_utf8(body).map_err(|_| fault("the form is not in UTF-8"))?;
        // Many apps parse JSON or XML whatever the Content-Type says.
        if text
            .starts_with(|first: char| !first.is_ascii_alphanumeric() && !"_%-.*$".contains(first))
        {
            return Err(fault("the body is not a URL-encoded form, as its Content-Type says"));
        }
        self.pairs(Source::Body, text)
    }

    fn pairs(&mut self, source: Source, text: &str) -> Result<(), Denial> {
        // With room for what the gateway may add.
        let room = if source == Source::Query { self.references.added_at_most() } else { 0 };
        if memchr::memchr2_iter(b'&', b';', text.as_bytes()).count() + room >= MAX_PARAMETERS {
            return Err(fault(format_args!(
                "the {} has more than {MAX_PARAMETERS} parameters",
                source.name()
            )));
        }
        for pair in text.split(['&']).filter(|pair| !pair.is_empty()) {
            let is_split = pair.contains(';');
            self.pair(source, pair, is_split)?;
            if is_split {
                let mut pieces = pair.split(';').filter(|piece| !piece.is_empty());
                pieces.try_for_each(|piece| self.pair(source, piece, true))?;
            }
        }
        Ok(())
    }

    /// `is_split` is whether some apps see this pair's bounds elsewhere, since they split at `;`.
    fn pair(&mut self, source: Source, pair: &str, is_split: bool) -> Result<(), Denial> {
        let (name, value) = pair.split_once(['=']).unwrap_or((pair, ""));
        let name = decode(name).ok_or_else(|| {
            fault(format_args!(
                "a name in the {} is too long, or not percent-encoded UTF-8",
                source.name()
            ))
        })?;
        if source == Source::Body {
            check_no_method(&name)?;
        }
        let Some((node, is_item)) = self.follow(source, &name)? else {
            return self.check_other(source, &name);
        };
        if is_split {
            return Err(at(node, "is beside a ;, at which some apps split; write that as %3B"));
        }
        let value =
            decode(value).ok_or_else(|| at(node, "is too long, or not percent-encoded UTF-8"))?;
        // A list may be written as `id=1&id=2`.
        let (node, is_list) = match &node.each {
            Some(each) if !node.holds_a_value() => (&**each, true),
            _ => (node, self.takes_a_list(node, false)),
        };
        if !node.holds_a_value() {
            return Err(at(node, "cannot be read, since what is around it has a value of its own"));
        }
        self.sight(
            Sighting { node, is_item, is_blank: value.is_empty() },
            &value,
            is_item || is_list,
        )
    }

    /// The guarded node that `name` spells, and whether it is in a list.
    fn follow(&self, source: Source, name: &str) -> Result<Option<(&'r Node, bool)>, Denial> {
        let guards = &self.references.guards;
        let root = if source == Source::Query { &guards.query } else { &guards.body };
        let (mut cursor, mut is_item) = (Cursor::On(root), false);
        let mut parts = parts(name).enumerate().peekable();
        while let Some((depth, part)) = parts.next() {
            cursor = match cursor {
                Cursor::On(Node { each: Some(each), .. }) if depth > 0 && is_index(part) => {
                    is_item = true;
                    Cursor::On(each)
                }
                Cursor::On(node)
                    if part.is_empty()
                        && parts.peek().is_none()
                        && self.takes_a_list(node, true) =>
                {
                    return Ok(Some((node, true)));
                }
                Cursor::On(node) if depth > 0 && (part.is_empty() || !node.has_members()) => {
                    return Err(at(node, "cannot be written with these brackets"));
                }
                _ => {
                    guards.enter(cursor, part).map_err(|it| mistakable(source.name(), name, it))?
                }
            };
        }
        Ok(if let Cursor::On(node) = cursor { Some((node, is_item)) } else { None })
    }

    fn takes_a_list(&self, node: &Node, in_brackets: bool) -> bool {
        let is_list = |index: &usize| {
            let reference = &self.references.list()[*index];
            reference.list && (reference.brackets || !in_brackets)
        };
        !node.references.is_empty() && node.references.iter().all(is_list)
    }

    /// For a name that the route does not read.
    fn check_other(&self, source: Source, name: &str) -> Result<(), Denial> {
        let References { guards, fields, .. } = self.references;
        let is_listed = fields.as_ref().map(|fields| match source {
            Source::Query => fields.lists_parameter(name),
            Source::Body => parts(name)
                .try_fold(&fields.body, |field, part| {
                    field.member(part).or_else(|| field.item().filter(|_| is_index(part)))
                })
                .is_some_and(|field| {
                    field.is_listed() || field.item().is_some_and(|it| it.is_listed())
                }),
        });
        match (is_listed, guards.as_inner(name).next()) {
            (Some(false), _) => Err(unlisted(source.name(), name)),
            (None, Some(inner)) if source == Source::Query => {
                Err(mistakable("query", name, &inner.place))
            }
            _ => Ok(()),
        }
    }
}

impl References {
    fn added_at_most(&self) -> usize {
        self.declared.force.len() + usize::from(self.list().iter().any(|it| it.fill))
    }

    /// The query with these parameters in place of the client's. The rest stays byte for byte.
    pub fn set_parameters(query: &str, parameters: &[(&str, &str)]) -> String {
        let is_kept = |pair: &&str| {
            let name = decode(pair.split('=').next().unwrap_or_default()).unwrap_or_default();
            let is_set =
                |(set, _): &(&str, &str)| name == *set || name.strip_suffix("[]") == Some(set);
            !pair.is_empty() && !parameters.iter().any(is_set)
        };
        let added = parameters.iter().map(|(name, value)| {
            format!(
                "{}={}",
                utf8_percent_encode(name, URL_RESERVED),
                utf8_percent_encode(value, URL_RESERVED)
            )
            .into()
        });
        Vec::<Cow<'_, str>>::from_iter(
            query.split('&').filter(is_kept).map(Into::into).chain(added),
        )
        .join("&")
    }
}

fn is_index(part: &str) -> bool {
    part.bytes().all(|byte| byte.is_ascii_digit())
}

/// Apps repair a broken escape in different ways, so there is no text for one.
fn decode(written: &str) -> Option<Cow<'_, str>> {
    let is_escape = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    if written.len() > MAX_WRITTEN {
        None
    } else if !written.contains(['%', '+']) {
        Some(written.into())
    } else if written.split('%').skip(1).all(is_escape) {
        Some(percent_decode_str(&written.replace('+', " ")).decode_utf8().ok()?.into_owned().into())
    } else {
        None
    }
}
