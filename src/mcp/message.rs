//! Reading one MCP message, and saying what it asks for. The decision goes by the body, and any
//! header that mirrors a part of it must agree.

use bytes::Bytes;
use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use serde_json::Value;

use super::envelope::{self, ArgumentIds};
use super::fold::is_alike;
use super::mirrors::{ParamHeaders, check_mirror};
use crate::directory::BoardId;
use crate::input::Token;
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
    arguments: ArgumentIds,
    param_headers: ParamHeaders,
}

impl Message {
    pub const MAX_BYTES: usize = 4 << 20;

    pub fn parse(headers: &HeaderMap, body: Bytes) -> Result<Self, Denial> {
        check_encoding(headers)?;
        let mut param_headers = ParamHeaders::of(headers);
        let envelope = envelope::read(&body, &mut param_headers)?;
        envelope.params.get()?;
        let method = match (envelope.method.get()?, envelope.is_reply) {
            (Some(Token::Text(method)), false) => Some(method.decode()?.into_owned()),
            (None, true) => None,
            _ => {
                let why = "an MCP message has a method, or else a result or an error";
                return Err(Denial::Ambiguous(why));
            }
        };
        let name = match method.as_deref().and_then(|method| method.split_once('/')) {
            Some(("resources", _)) => envelope.uri,
            Some(("tasks", _)) => envelope.task_id,
            _ => envelope.name,
        };
        let name = match name.get()? {
            Some(Token::Text(name)) => Some(name.decode()?.into_owned()),
            _ => None,
        };
        envelope.arguments.get()?;
        let message = Self {
            id: envelope.id.get()?.map(echoed_id),
            name,
            arguments: envelope.argument_ids,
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

    /// The tool that it calls.
    pub fn tool<'a>(&self, mcp: &'a Mcp) -> Option<&'a crate::policy::Tool> {
        mcp.tools.get(self.name.as_ref().filter(|_| self.method.as_deref() == Some("tools/call"))?)
    }

    /// Those of that tool.
    pub fn references<'a>(&self, mcp: &'a Mcp) -> Option<&'a References> {
        self.tool(mcp)?.references.as_ref()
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
            let (id, pattern) = (value.map_or("", |it| &it.text), reference.pattern.as_ref());
            name.map_or(Ok(()), |name| self.param_headers.check_id(name, id, pattern))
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
        let mut alike = self.arguments.iter().filter(|(given, _)| is_alike(given, name));
        match (alike.next(), alike.next()) {
            (Some((given, id)), None) if given == name && id.parse::<BoardId>().is_ok() => {
                self.param_headers.check_id(name, id, None).map(|()| Some(id))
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

/// JSON-RPC answers with null to an id that is neither text nor a number.
fn echoed_id(id: Token<'_>) -> Value {
    match id {
        Token::Text(text) => text.decode().map_or(Value::Null, Into::into),
        Token::Number(number) => number.parse().map_or(Value::Null, Value::Number),
        _ => Value::Null,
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

    fn call(arguments: &str, headers: &[(&'static str, &str)]) -> Result<Message, Denial> {
        let headers = headers.iter().map(|(name, it)| (name.parse().unwrap(), it.parse().unwrap()));
        let body = format!(r#"{{"method":"tools/call","params":{{"arguments":{{{arguments}}}}}}}"#);
        Message::parse(&headers.collect(), body.into())
    }

    #[test]
    fn a_key_may_repeat_only_in_another_object() {
        assert!(call(r#""a":{"a":1,"b":1},"b":[{"a":1},{"a":1}]"#, &[]).is_ok());
        assert!(call(r#""a":[{"b":1,"c":{},"\u0062":1}]"#, &[]).is_err());
    }

    #[test]
    fn an_argument_is_an_id_only_if_every_server_reads_it_so() {
        for (arguments, id) in [
            (r#""x":"\u0000","\u0000":1,"org":"\u00e9""#, Some("é")),
            (r#""org":-7"#, Some("-7")),
            (r#""org":9007199254740992"#, None),
            (r#""org":-9007199254740993"#, None),
            (r#""org":1.0"#, None),
            (r#""org":"a\u0000""#, None),
            (r#""org":" a""#, None),
            (r#""org":"a","O_rg":{}"#, None),
            (r#""x":{"org":"a"}"#, None),
        ] {
            let message = call(arguments, &[]).unwrap();
            assert_eq!(message.argument(Some("org")).ok().flatten(), id, "{arguments}");
        }
    }

    #[test]
    fn a_header_may_repeat_a_member_of_its_argument_but_nothing_deeper() {
        let header = [("mcp-param-region", "eu")];
        assert!(call(r#""region":{"a":1,"name":"eu"}"#, &header).is_ok());
        assert!(call(r#""region":{"a":{"name":"eu"}}"#, &header).is_err());
        assert!(call(r#""region":{}"#, &header).is_err());
        assert!(call("", &[header[0], ("mcp-param-region", "us")]).is_err());
    }

    #[test]
    fn what_is_kept_of_many_tiny_arguments_is_smaller_than_they_are() {
        let members = String::from_iter((0..50_000).map(|number| format!(r#""{number}":0,"#)));
        let message = call(&format!(r#"{members}"org":"o1""#), &[]).unwrap();
        assert_eq!(message.argument(Some("org")).unwrap(), Some("o1"));
        let kept: usize =
            message.arguments.iter().map(|(name, id)| name.len() + id.len() + 2).sum();
        assert!(kept < members.len());
    }
}
