//! JSON bodies, and the arguments of an MCP tool.

use super::fields::Field;
use super::guards::{Cursor, Inner, Node};
use super::reader::{
    MAX_WRITTEN, Reader, Sighting, at, check_no_method, fault, mistakable, unlisted,
};
use crate::input::{JsonError, JsonReader, Token, is_plain_number};
use crate::policy::Denial;

impl From<JsonError> for Denial {
    fn from(error: JsonError) -> Self {
        fault(format_args!("the body {error}"))
    }
}

/// Where the reader is in the document.
#[derive(Clone, Copy)]
struct Position<'r, 'p> {
    guard: Cursor<'r>,
    /// It is `None` where anything may stand.
    field: Option<&'r Field>,
    is_item: bool,
    name: &'p str,
    outer: Option<&'p Position<'r, 'p>>,
}

impl Position<'_, '_> {
    fn pointer(&self) -> String {
        self.outer.map_or(String::new(), |outer| format!("{}/{}", outer.pointer(), self.name))
    }
}

impl<'r> Reader<'r> {
    pub fn json(&mut self, body: &[u8]) -> Result<(), Denial> {
        let mut json = JsonReader::new(body)?;
        let Token::Object = json.value()? else {
            return Err(fault("the body must be a JSON object"));
        };
        self.object(&mut json, self.root(), true)?;
        Ok(json.end()?)
    }

    /// For a reader that has just entered the arguments.
    pub fn arguments(&mut self, json: &mut JsonReader<'_>) -> Result<(), Denial> {
        self.object(json, self.root(), false)
    }

    fn root(&self) -> Position<'r, 'r> {
        let references = self.references;
        let field = references.fields.as_ref().map(|fields| &fields.body);
        Position {
            guard: Cursor::On(&references.guards.body),
            field,
            is_item: false,
            name: "",
            outer: None,
        }
    }

    fn object(
        &mut self,
        json: &mut JsonReader<'_>,
        here: Position<'r, '_>,
        is_body: bool,
    ) -> Result<(), Denial> {
        let guards = &self.references.guards;
        let mut entered = Vec::<(&Node, bool)>::new();
        let mut strays = Vec::<&Inner>::new();
        while let Some(name) = json.next_member()? {
            if name.raw.len() > MAX_WRITTEN {
                return Err(fault(format_args!(
                    "a name in the body is longer than {MAX_WRITTEN} bytes"
                )));
            }
            let name = &*name.decode()?;
            let mut inner = Position { name, outer: Some(&here), ..here };
            inner.guard = guards
                .enter(here.guard, name)
                .map_err(|place| mistakable("body", &inner.pointer(), place))?;
            if is_body {
                check_no_method(name)?;
            }
            if let Some(field) = here.field {
                inner.field =
                    Some(field.member(name).ok_or_else(|| unlisted("body", &inner.pointer()))?);
            }
            let token = json.value()?;
            match inner.guard {
                Cursor::On(node) if entered.iter().any(|(old, _)| std::ptr::eq(*old, node)) => {
                    return Err(fault(format_args!(
                        "the body's {} is given more than once",
                        inner.pointer()
                    )));
                }
                Cursor::On(node) => entered.push((node, matches!(token, Token::Object))),
                _ if is_body => {
                    for stray in guards.as_inner(name) {
                        strays.extend(
                            strays.iter().all(|old| !std::ptr::eq(*old, stray)).then_some(stray),
                        );
                    }
                }
                _ => {}
            }
            self.value(json, token, inner)?;
        }
        let has_outer = |stray: &Inner| {
            let Ok(Cursor::On(outer)) = guards.enter(here.guard, &stray.outer) else {
                return false;
            };
            entered.iter().any(|(node, is_object)| std::ptr::eq(*node, outer) && *is_object)
        };
        match strays.into_iter().find(|stray| !has_outer(stray)) {
            Some(Inner { outer, place, .. }) => Err(fault(format_args!(
                "the app could take a member at the top of the body for {place}; send it inside {outer:?}"
            ))),
            None => Ok(()),
        }
    }

    fn value<'j>(
        &mut self,
        json: &mut JsonReader<'j>,
        token: Token<'j>,
        mut here: Position<'r, '_>,
    ) -> Result<(), Denial> {
        here.field = here.field.filter(|field| !field.is_listed());
        match (token, here.guard) {
            (_, Cursor::Away) if here.field.is_none() => Ok(json.skip(token)?),
            (Token::Object, Cursor::On(node)) if !node.has_members() => {
                Err(wrong_shape(node, here))
            }
            (Token::Object, _) => self.object(json, here, false),
            (Token::List, _) => self.list(json, here),
            (_, Cursor::On(node)) => self.scalar(token, node, here),
            (Token::Null, _) => Ok(()),
            _ if here.field.is_some() => Err(unlisted("body", &here.pointer())),
            _ => Ok(()),
        }
    }

    fn list(&mut self, json: &mut JsonReader<'_>, here: Position<'r, '_>) -> Result<(), Denial> {
        let mut is_empty = true;
        while json.next_item()? {
            let mut item = Position { name: "*", outer: Some(&here), is_item: true, ..here };
            if let Cursor::On(node) = here.guard {
                item.guard = Cursor::On(node.each.as_ref().ok_or_else(|| wrong_shape(node, here))?);
            }
            if let Some(field) = here.field {
                item.field = Some(field.item().ok_or_else(|| unlisted("body", &item.pointer()))?);
            }
            let token = json.value()?;
            self.value(json, token, item)?;
            is_empty = false;
        }
        match here.guard {
            Cursor::On(node) if is_empty => self.scalar(Token::Null, node, here),
            _ => Ok(()),
        }
    }

    fn scalar(
        &mut self,
        token: Token<'_>,
        node: &'r Node,
        here: Position<'r, '_>,
    ) -> Result<(), Denial> {
        let text = match token {
            Token::Null => "".into(),
            Token::Text(text) if text.raw.len() > MAX_WRITTEN => {
                return Err(at(node, "is too long"));
            }
            Token::Text(text) => text.decode()?,
            Token::Number(number) if is_plain_number(number) => number.into(),
            _ => return Err(wrong_shape(node, here)),
        };
        if !text.is_empty() && !node.holds_a_value() {
            return Err(wrong_shape(node, here));
        }
        self.sight(Sighting { node, is_item: here.is_item, is_blank: text.is_empty() }, &text, true)
    }
}

fn wrong_shape(node: &Node, here: Position<'_, '_>) -> Denial {
    let due = match (node.holds_a_value(), &node.each) {
        (true, _) => "a string, or a whole number below 2^53 in its plain form",
        (false, Some(_)) => "a list",
        (false, None) => "an object",
    };
    fault(format_args!("the body's {} must be {due}", here.pointer()))
}
