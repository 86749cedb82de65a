//! The identity headers, and the headers that an upstream maps.

use http::HeaderName;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::fields::Identity;
use crate::config::{IdentityField, Piece, Template, Upstream};
use crate::scan::{all_bytes, is_within};
use crate::transport::ExtraHeaders;

/// Every byte outside ASCII is escaped too.
pub const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');
/// For an item of a space-separated list.
const ESCAPED_ITEM: &AsciiSet = &ESCAPED.add(b' ');

const HEADERS: [(&str, IdentityField); 10] = [
    ("X-Tollgate-Auth-Type", IdentityField::AuthType),
    ("X-Tollgate-Token-Id", IdentityField::TokenId),
    ("X-Tollgate-User-Id", IdentityField::UserId),
    ("X-Tollgate-Email", IdentityField::Email),
    ("X-Tollgate-Scopes", IdentityField::Scopes),
    ("X-Tollgate-Board-Id", IdentityField::BoardId),
    ("X-Tollgate-Organization-Id", IdentityField::OrganizationId),
    ("X-Tollgate-Boards", IdentityField::Boards),
    ("X-Tollgate-External-User-Id", IdentityField::ExternalUserId),
    ("X-Tollgate-External-Profile", IdentityField::ExternalProfile),
];

/// Every header that can tell the app of the caller, besides those that it maps.
pub fn identity_header_names<'a>() -> impl Iterator<Item = &'a str> {
    HEADERS.iter().map(|(name, _)| *name).chain(["X-Tollgate-Assertion"])
}

/// A header is left out if a field that it needs has no value, and then named to `absent`.
pub fn add_identity_headers<'a>(
    headers: &mut ExtraHeaders,
    identity: Identity<'_>,
    to: &'a Upstream,
    mut absent: impl FnMut(&'a str),
) {
    for (name, field) in HEADERS {
        if !(identity.has(field) && headers.add_with(name, |value| write(value, identity, field))) {
            absent(name);
        }
    }
    for (name, templates) in &to.headers {
        let is_required = to.required_headers.contains(name);
        let mut add = |template| {
            headers.add_with(name.as_str(), |value| fill_in(value, identity, template, is_required))
        };
        if !templates.iter().any(&mut add) {
            absent(name.as_str());
        }
    }
}

/// The first of an upstream's `required_headers` that has no value for this caller.
pub fn missing_header<'a>(identity: Identity<'_>, to: &'a Upstream) -> Option<&'a HeaderName> {
    let has_value = |template: &Template| {
        let mut value = Vec::new();
        fill_in(&mut value, identity, template, true).is_some() && !value.is_empty()
    };
    let mut required = to.headers.iter().filter(|(name, _)| to.required_headers.contains(name));
    required.find(|(_, templates)| !templates.iter().any(has_value)).map(|(name, _)| name)
}

fn fill_in(
    value: &mut Vec<u8>,
    identity: Identity<'_>,
    template: &Template,
    is_required: bool,
) -> Option<()> {
    template.0.iter().try_for_each(|piece| match piece {
        Piece::Text(text) => {
            value.extend_from_slice(text.as_bytes());
            Some(())
        }
        // An MCP session starts with calls that name no board.
        Piece::Field(IdentityField::BoardId)
            if is_required && identity.text(IdentityField::BoardId).is_none() =>
        {
            let board = utf8_percent_encode(identity.principal.only_board()?.as_str(), ESCAPED);
            value.extend(board.flat_map(str::bytes));
            Some(())
        }
        Piece::Field(field) => write(value, identity, *field),
    })
}

fn write(value: &mut Vec<u8>, identity: Identity<'_>, field: IdentityField) -> Option<()> {
    let mut put = |text: &str, escaped| {
        let is_plain = |byte| is_within(byte, b' ', b'~') & (byte != b'%');
        match escaped == ESCAPED && all_bytes(text, is_plain) {
            true => value.extend_from_slice(text.as_bytes()),
            false => utf8_percent_encode(text, escaped)
                .for_each(|part| value.extend_from_slice(part.as_bytes())),
        }
    };
    if field == IdentityField::Boards {
        for (index, board) in identity.chosen_boards()?.iter().enumerate() {
            put(if index == 0 { "" } else { " " }, ESCAPED);
            put(board.as_str(), ESCAPED_ITEM);
        }
    } else {
        put(identity.text(field).filter(|text| !text.is_empty())?, ESCAPED);
    }
    Some(())
}
