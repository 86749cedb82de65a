//! What a caller is shown of an MCP server: the tools and capabilities that it may use.

use serde::Deserialize;
use serde_json::Result;

use super::Message;
use super::members::{copy_object, each_item, each_member};
use crate::policy::{Mcp, McpRefusals, Principal, RouteKind, Rules, could_hold};

/// Each capability, with what the names of its methods start with.
const CAPABILITIES: [(&str, &str); 5] = [
    ("prompts", "prompts/"),
    ("resources", "resources/"),
    ("completions", "completion/"),
    ("logging", "logging/"),
    ("tasks", "tasks/"),
];

#[derive(Deserialize)]
struct Named {
    name: String,
}

/// Whether the answer to this request needs rewriting. One with no message is a GET, and a stream
/// that is resumed by GET can replay any earlier answer.
pub fn is_filtered(mcp: &Mcp, message: Option<&Message>) -> bool {
    message.is_none_or(|message| {
        message.lists_tools() || (mcp.refusals == McpRefusals::JsonRpc && message.is_handshake())
    })
}

pub(super) struct Visible<'a> {
    pub rules: &'a Rules,
    pub principal: &'a Principal,
    pub mcp: &'a Mcp,
}

impl Visible<'_> {
    /// Returns `None` for a message with nothing to hide. It builds nothing but the new text.
    pub fn rewrite(&self, json: &str) -> Result<Option<String>> {
        let mut has_list = false;
        each_member(json, |name, result| match name {
            "result" => each_member(result, |name, value| {
                has_list |= self.cuts(name, value);
                Ok(())
            }),
            _ => Ok(()),
        })?;
        if !has_list {
            return Ok(None);
        }
        let mut shown = String::with_capacity(json.len());
        copy_object(json, &mut shown, |name, value, out| {
            match name {
                "result" => self.result(value, out)?,
                _ => out.push_str(value),
            }
            Ok(true)
        })?;
        Ok(Some(shown))
    }

    /// Whether this member of a result depends on the caller.
    fn cuts(&self, name: &str, value: &str) -> bool {
        let hides_methods = self.mcp.refusals == McpRefusals::JsonRpc;
        value != "null" && (name == "tools" || (name == "capabilities" && hides_methods))
    }

    fn result(&self, result: &str, out: &mut String) -> Result<()> {
        copy_object(result, out, |name, value, out| {
            match (name, self.cuts(name, value)) {
                ("tools", true) => self.tools(value, out)?,
                (_, true) => self.capabilities(value, out)?,
                // The answer now depends on who asked, so no shared cache may keep it.
                ("cacheScope", _) => out.push_str("\"private\""),
                _ => out.push_str(value),
            }
            Ok(true)
        })
    }

    fn tools(&self, listed: &str, out: &mut String) -> Result<()> {
        out.push('[');
        let mut comma = "";
        each_item(listed, |tool| {
            let name = serde_json::from_str(tool).ok();
            let rule = name.and_then(|Named { name }| self.mcp.tools.get(&name));
            if rule.is_some_and(|it| could_hold(self.rules, self.principal, it.kind(), &it.scopes))
            {
                out.extend([std::mem::replace(&mut comma, ","), tool]);
            }
        })?;
        out.push(']');
        Ok(())
    }

    fn capabilities(&self, offered: &str, out: &mut String) -> Result<()> {
        let ruled = self.mcp.methods.iter().filter(|(_, scopes)| {
            could_hold(self.rules, self.principal, RouteKind::Account, scopes)
        });
        let allowed = Vec::from_iter(ruled.map(|(method, _)| method).chain(&self.mcp.open_methods));
        copy_object(offered, out, |name, value, out| {
            out.push_str(value);
            let start = CAPABILITIES.iter().find(|(capability, _)| *capability == name);
            Ok(start.is_none_or(|(_, start)| allowed.iter().any(|it| it.starts_with(start))))
        })
    }
}
