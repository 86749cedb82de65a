//! What a caller is shown of an MCP server: the tools and capabilities that it may use.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::value::{RawValue, to_raw_value};

use super::Message;
use crate::policy::{Mcp, McpRefusals, Principal, RouteKind, Rules, could_hold};

/// Each capability, with what the names of its methods start with.
const CAPABILITIES: [(&str, &str); 5] = [
    ("prompts", "prompts/"),
    ("resources", "resources/"),
    ("completions", "completion/"),
    ("logging", "logging/"),
    ("tasks", "tasks/"),
];

/// Its values stay text, so a message costs about its own size in memory.
type Object<'a> = BTreeMap<String, &'a RawValue>;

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
    /// Returns `None` for a message with nothing to hide.
    pub fn rewrite(&self, json: &str) -> serde_json::Result<Option<String>> {
        let mut message: Object<'_> = serde_json::from_str(json)?;
        let Some(result) = message.get("result") else { return Ok(None) };
        let mut result: Object<'_> = serde_json::from_str(result.get())?;
        let member = |name| result.get(name).filter(|value| value.get() != "null");
        let (name, shown) = match (member("tools"), member("capabilities")) {
            (Some(tools), _) => ("tools", self.tools(tools)?),
            (None, Some(offered)) if self.mcp.refusals == McpRefusals::JsonRpc => {
                ("capabilities", self.capabilities(offered)?)
            }
            _ => return Ok(None),
        };
        let private = to_raw_value("private")?;
        result.insert(name.into(), &shown);
        // The answer now depends on who asked, so no shared cache may keep it.
        result.entry("cacheScope".into()).and_modify(|scope| *scope = &private);
        let result = to_raw_value(&result)?;
        message.insert("result".into(), &result);
        serde_json::to_string(&message).map(Some)
    }

    fn tools(&self, listed: &RawValue) -> serde_json::Result<Box<RawValue>> {
        let mut tools: Vec<&RawValue> = serde_json::from_str(listed.get())?;
        tools.retain(|tool| {
            let name = serde_json::from_str(tool.get()).ok();
            let rule = name.and_then(|Named { name }| self.mcp.tools.get(&name));
            rule.is_some_and(|rule| {
                could_hold(self.rules, self.principal, rule.kind(), &rule.scopes)
            })
        });
        to_raw_value(&tools)
    }

    fn capabilities(&self, offered: &RawValue) -> serde_json::Result<Box<RawValue>> {
        let mut capabilities: Object<'_> = serde_json::from_str(offered.get())?;
        let ruled = self.mcp.methods.iter().filter(|(_, scopes)| {
            could_hold(self.rules, self.principal, RouteKind::Account, scopes)
        });
        let allowed = Vec::from_iter(ruled.map(|(method, _)| method).chain(&self.mcp.open_methods));
        for (capability, start) in CAPABILITIES {
            if !allowed.iter().any(|method| method.starts_with(start)) {
                capabilities.remove(capability);
            }
        }
        to_raw_value(&capabilities)
    }
}
