//! `[routes.mcp]`: the tools and methods of an MCP server.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::quota::Units;
use super::references::{self, Context};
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
    board: Option<OneOrMany<references::Table>>,
    also: Option<OneOrMany<references::Table>>,
    organization_argument: Option<String>,
    cost: Option<Units>,
}

impl Table {
    pub(super) fn check(self, context: &Context<'_>) -> Result<Mcp, Invalid> {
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
        let tool = |(name, table): (String, ToolTable)| {
            let ToolTable { scopes, board_argument, board, also, organization_argument, cost } =
                table;
            let cost = cost.map(|Units(cost)| cost);
            let references = references::of_tool(board_argument, board, also, context);
            let references = references.map_err(|error| invalid!("the tool {name}: {error}"))?;
            Ok((name, Tool { scopes: scopes.0, references, organization_argument, cost }))
        };
        Ok(Mcp {
            tools: self.tools.into_iter().map(tool).collect::<Result<_, Invalid>>()?,
            methods: self.methods.into_iter().map(|(name, rule)| (name, rule.0)).collect(),
            open_methods,
            refusals: self.refusals,
        })
    }
}
