//! Reading one MCP message, and saying what it asks for. The decision goes by the body, and any
//! header that mirrors a part of it must agree.

use bytes::Bytes;
use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use serde_json::{Map, Value};

use super::envelope::{self, fold};
use super::mirrors::{ParamHeaders, check_mirror};
use crate::directory::BoardId;
use crate::policy::{
    AccessRequest, Denial, Mcp, Place, Pointer, Reader, References, Resource, Rules, Step,
};

/// The parts of a JSON-RPC message that a decision rests on.
#[derive(Debug, Default)]
pub struct Message {
    /// As it was sent.
    pub body: Bytes,
    /// A reply has none.
    method: Option<String>,
    /// A notification has none.
    id: Option<Value>,
    name: Option<String>,
    /// Each argument's name, with its value if that could be an id.
    arguments: Vec<(String, Option<String>)>,
    param_headers: ParamHeaders,
}

impl Message {
    pub const MAX_BYTES: usize = 4 << 20;

    pub fn parse(headers: &HeaderMap, body: Bytes) -> Result<Self, Denial> {
        check_encoding(headers)?;
        let mut param_headers = ParamHeaders::of(headers);
        let read = envelope::read(&body, &mut |name, value| param_headers.compare(name, value));
        let Value::Object(envelope) = read? else { return Err(envelope::NOT_ONE_OBJECT) };
        let nothing = Map::new();
        let object = |value: Option<_>| value.and_then(Value::as_object).unwrap_or(&nothing);
        let params = object(field(&envelope, "params")?);
        let is_reply = envelope.contains_key("result") || envelope.contains_key("error");
        let method = match (field(&envelope, "method")?, is_reply) {
            (Some(Value::String(method)), false) => Some(method.clone()),
            (None, true) => None,
            _ => {
                let why = "an MCP message has a method, or else a result or an error";
                return Err(Denial::Ambiguous(why));
            }
        };
        let name_key = match method.as_deref().and_then(|method| method.split_once('/')) {
            Some(("resources", _)) => "uri",
            Some(("tasks", _)) => "taskId",
            _ => "name",
        };
        let as_id = |value: &Value| {
            serde::Deserialize::deserialize(value).ok().map(|id: BoardId| id.to_string())
        };
        let arguments = object(field(params, "arguments")?)
            .iter()
            .map(|(name, value)| (name.clone(), as_id(value)));
        let message = Self {
            id: field(&envelope, "id")?.cloned(),
            name: field(params, name_key)?.and_then(Value::as_str).map(Into::into),
            arguments: arguments.collect(),
            method,
            param_headers,
            body,
        };
        check_mirror(headers, "mcp-method", message.method.as_deref())?;
        check_mirror(headers, "mcp-name", message.name.as_deref())?;
        message.param_headers.check()?;
        Ok(message)
    }

    pub fn lists_tools(&self) -> bool {
        self.method.as_deref() == Some("tools/list")
    }

    /// The scopes that its tool or its method needs, if the route has a rule for it.
    pub fn needs<'a>(&self, mcp: &'a Mcp) -> Option<&'a [crate::token::Scope]> {
        match self.method.as_deref()? {
            "tools/call" => Some(&mcp.tools.get(self.name.as_ref()?)?.scopes),
            method => Some(mcp.methods.get(method)?),
        }
    }

    /// Those of the tool that it calls.
    pub fn references<'a>(&self, mcp: &'a Mcp) -> Option<&'a References> {
        let name = self.name.as_ref().filter(|_| self.method.as_deref() == Some("tools/call"))?;
        mcp.tools.get(name)?.references.as_ref()
    }

    pub fn read_arguments(&self, reader: &mut Reader<'_>) -> Result<(), Denial> {
        envelope::arguments(&self.body)?.map_or(Ok(()), |mut json| reader.arguments(&mut json))
    }

    /// A header that is named like an argument which was read must repeat its value.
    pub fn check_mirrors(
        &self,
        references: &References,
        values: &[crate::policy::Value],
    ) -> Result<(), Denial> {
        references.list().iter().enumerate().try_for_each(|(index, reference)| {
            let Place::Body(Pointer(steps)) = &reference.place else { return Ok(()) };
            let name = steps
                .iter()
                .rev()
                .find_map(|it| if let Step::Member(name) = it { Some(name) } else { None });
            let value = values.iter().find(|value| value.reference == index);
            name.map_or(Ok(()), |name| {
                self.param_headers.check_id(name, value.map_or("", |it| &it.text))
            })
        })
    }

    pub(super) fn is_handshake(&self) -> bool {
        matches!(self.method.as_deref(), Some("initialize" | "server/discover"))
    }

    /// The id that an answer would carry, if this is a request.
    pub(super) fn request_id(&self) -> Option<&Value> {
        self.id.as_ref().filter(|_| self.method.is_some())
    }

    fn argument(&self, name: Option<&str>) -> Result<Option<&str>, Denial> {
        let Some(name) = name else { return Ok(None) };
        let mut alike = self.arguments.iter().filter(|(given, _)| fold(given) == fold(name));
        match (alike.next(), alike.next()) {
            (Some((given, Some(id))), None) if given == name => {
                self.param_headers.check_id(name, id).map(|()| Some(id.as_str()))
            }
            _ => Err(Denial::Ambiguous(
                "the tool's organization argument must be given once, as an id",
            )),
        }
    }
}

/// Returns `None` for what any principal may send.
pub fn access_request<'a>(
    rules: &Rules,
    mcp: &'a Mcp,
    http_method: &str,
    message: Option<&'a Message>,
) -> Result<Option<AccessRequest<'a>>, Denial> {
    let request = |resource, needs: Option<&'a Vec<_>>| {
        let writes = !needs.is_some_and(|needs| rules.only_reads(needs));
        let needs = needs.map(Vec::as_slice);
        Ok(Some(AccessRequest { resource, needs, writes, deletes: false, removes_board: false }))
    };
    let Some(message) = message else {
        // The stream of server messages, and the end of a session.
        return matches!(http_method, "GET" | "DELETE").then_some(None).ok_or(Denial::NoRule);
    };
    match message.method.as_deref() {
        Some("tools/call") => {
            let tool = message.name.as_ref().and_then(|name| mcp.tools.get(name));
            let tool = tool.ok_or(Denial::NeverReaches("the tool is not listed on this route"))?;
            let organization = message.argument(tool.organization_argument.as_deref())?;
            request(Resource::new(None, organization), Some(&tool.scopes))
        }
        None | Some("initialize" | "server/discover" | "ping") => Ok(None),
        Some(method) if message.id.is_none() && method.starts_with("notifications/") => Ok(None),
        Some(method) if mcp.open_methods.iter().any(|open| open == method) => Ok(None),
        Some("tools/list") if !mcp.methods.contains_key("tools/list") => Ok(None),
        Some(method) => request(Resource::Account, mcp.methods.get(method)),
    }
}

fn field<'a>(object: &'a Map<String, Value>, name: &str) -> Result<Option<&'a Value>, Denial> {
    let folded = fold(name);
    match object.keys().any(|key| key != name && fold(key) == folded) {
        true => Err(Denial::Ambiguous("an MCP message spells one of its keys in another case")),
        false => Ok(object.get(name)),
    }
}

/// The server must decode the same text that we do, and as JSON: one body can be a form as well.
fn check_encoding(headers: &HeaderMap) -> Result<(), Denial> {
    let not_utf8 = Denial::Ambiguous("an MCP message is UTF-8, and not compressed");
    for label in headers.get_all(CONTENT_TYPE) {
        let label = String::from_utf8_lossy(label.as_bytes())
            .to_ascii_lowercase()
            .replace([' ', '\t', '"'], "");
        let mut parts = label.split(';');
        let is_json = parts.next() == Some("application/json");
        match parts.find(|part| !matches!(*part, "" | "charset=utf-8" | "charset=utf8")) {
            None if is_json => {}
            Some(part) if part.starts_with("charset") => return Err(not_utf8),
            _ => {
                return Err(Denial::Ambiguous("an MCP message's Content-Type is application/json"));
            }
        }
    }
    match headers.get_all(CONTENT_ENCODING).iter().any(|coding| coding != "identity") {
        true => Err(not_utf8),
        false => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_that_servers_could_read_in_two_ways_is_refused() {
        let parse = |body: &'static str| Message::parse(&HeaderMap::new(), body.into());
        assert!(parse(r#"{"id":1,"method":"tools/list"}"#).unwrap().lists_tools());
        assert!(parse(r#"{"id":1,"method":"ping","method":"tools/call"}"#).is_err());
        assert!(parse(r#"{"id":1,"method":"ping","Method":"tools/call"}"#).is_err());
        assert!(parse(r#"[{"id":1,"method":"ping"}]"#).is_err());
    }
}
