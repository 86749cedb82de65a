//! `[routes.mcp]`: the tools and methods of an MCP server.

use std::collections::BTreeMap;

use serde::Deserialize;

use crate::input::OneOrMany;
use crate::policy::{Mcp, McpRefusals, Tool};
use crate::string_types::{Invalid, invalid};
use crate::token::Scope;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Table {
    tools: BTreeMap<String, ToolTable>,
    methods: BTreeMap<String, OneOrMany<Scope>>,
    open_methods: Vec<String>,
    refusals: McpRefusals,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ToolTable {
    scopes: OneOrMany<Scope>,
    board_argument: Option<String>,
    organization_argument: Option<String>,
}

impl Table {
    pub(super) fn check(self) -> Result<Mcp, Invalid> {
        let open_methods =
            Vec::from_iter(self.open_methods.iter().map(|name| name.trim().to_owned()));
        for name in &open_methods {
            if name == "tools/call" {
                return Err(invalid!(
                    "mcp.open_methods cannot hold tools/call; list each tool in mcp.tools"
                ));
            }
            if self.methods.contains_key(name) {
                return Err(invalid!(
                    "{name} is in both mcp.methods and mcp.open_methods; keep one"
                ));
            }
        }
        let tool = |ToolTable { scopes, board_argument, organization_argument }| Tool {
            scopes: scopes.0,
            board_argument,
            organization_argument,
        };
        Ok(Mcp {
            tools: self.tools.into_iter().map(|(name, table)| (name, tool(table))).collect(),
            methods: self.methods.into_iter().map(|(name, rule)| (name, rule.0)).collect(),
            open_methods,
            refusals: self.refusals,
        })
    }
}
