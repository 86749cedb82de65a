//! References in headers, and what the headers say of the body.

use http::header::{CONNECTION, CONTENT_ENCODING, CONTENT_TYPE};
use http::{HeaderMap, HeaderName};

use super::References;
use super::reader::{Reader, fault};
use super::reference::Place;
use crate::policy::Denial;
use crate::string_types::{canonical, glob_matches};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum BodyKind {
    Json,
    Form,
    Unread,
}

impl Reader<'_> {
    pub fn headers(&mut self, headers: &HeaderMap) -> Result<(), Denial> {
        for (index, reference) in self.references.list().iter().enumerate() {
            let Place::Header(name) = &reference.place else { continue };
            check_arrives_alone(headers, name, reference.list)?;
            let values = headers.get_all(name);
            for value in &values {
                if value.is_empty() && values.iter().nth(1).is_some() {
                    return Err(fault(format_args!(
                        "the header {name} is given twice, once with no value"
                    )));
                }
                let text = str::from_utf8(value.as_bytes());
                self.add(
                    index,
                    text.map_err(|_| fault(format_args!("the header {name} is not UTF-8")))?,
                )?;
            }
        }
        Ok(())
    }
}

/// The app must get the very header that was judged, and no other that it takes for the same.
fn check_arrives_alone(
    headers: &HeaderMap,
    name: &HeaderName,
    may_repeat: bool,
) -> Result<(), Denial> {
    let is_alike = |other: &str| {
        other.len() == name.as_str().len()
            && canonical(other).eq_ignore_ascii_case(&canonical(name.as_str()))
    };
    let options = headers
        .get_all(CONNECTION)
        .iter()
        .flat_map(|line| line.as_bytes().split(|byte| *byte == b','));
    let trouble = if !may_repeat && headers.get_all(name).iter().nth(1).is_some() {
        "is given more than once"
    } else if headers.keys().any(|other| other != name && is_alike(other.as_str())) {
        "is given in another spelling"
    } else if options.flat_map(|option| str::from_utf8(option.trim_ascii())).any(is_alike) {
        "cannot be named in Connection"
    } else {
        return Ok(());
    };
    Err(fault(format_args!("the header {name} {trouble}")))
}

impl References {
    /// For a request that has a body.
    pub fn body_kind(&self, headers: &HeaderMap) -> Result<BodyKind, Denial> {
        check_arrives_alone(headers, &CONTENT_TYPE, false)?;
        let label = headers.get(CONTENT_TYPE).map_or(Ok(""), |label| label.to_str()).unwrap_or("?");
        let mut parts = label.split(';').map(str::trim_ascii);
        let media_type = parts.next().unwrap_or_default().to_ascii_lowercase();
        // Some apps end the type at a comma, and take the first or the last.
        let is_plain = !label.contains(',')
            && media_type
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"/+-._".contains(&byte));
        let kind = match media_type.strip_prefix("application/") {
            Some("x-www-form-urlencoded") => Some(BodyKind::Form),
            Some(subtype) if subtype == "json" || subtype.ends_with("+json") => {
                Some(BodyKind::Json)
            }
            _ => None,
        };
        let is_listed = |listed: &String| match listed.as_str() {
            exact if exact == media_type => true,
            "*/*" => kind.is_none(),
            pattern => kind.is_none() && glob_matches(pattern, &media_type),
        };
        let is_utf8 = |part: &str| {
            ["", "charset=utf-8", "charset=\"utf-8\"", "charset=utf8"]
                .iter()
                .any(|it| it.eq_ignore_ascii_case(part))
        };
        let is_encoded = headers.iter().any(|(name, coding)| {
            name.as_str().len() == CONTENT_ENCODING.as_str().len()
                && canonical(name.as_str()) == CONTENT_ENCODING.as_str()
                && coding != "identity"
        });
        Err(Denial::UnsupportedBody(match kind.filter(|_| is_plain) {
            _ if is_plain && self.declared.unread_bodies.iter().any(is_listed) => {
                return Ok(BodyKind::Unread);
            }
            _ if self.declared.json_only && media_type != "application/json" => {
                "on this route, a body's Content-Type must be application/json"
            }
            None => {
                "on this route, a body's Content-Type must be application/json or application/x-www-form-urlencoded"
            }
            Some(_) if !parts.all(is_utf8) => {
                "on this route, Content-Type may have no parameter but charset=utf-8"
            }
            Some(_) if is_encoded => {
                "on this route, a body cannot be compressed; send it with no Content-Encoding"
            }
            Some(kind) => return Ok(kind),
        }))
    }
}
