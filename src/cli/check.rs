//! `tollgate check`.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::context::{Context, Result};
use super::output::{table, tell};
use crate::config::Config;
use crate::policy::{Enforcement, Exposure, References, RequiredScopes, Route};
use crate::token::Scope;

pub fn run(context: &Context) -> Result<()> {
    let config = context.config()?;
    config.warnings.iter().for_each(|warning| tell(format_args!("warning: {warning}")));
    let routes = config.router.routes();
    let report = json!({
        "routes": Vec::from_iter(routes.iter().map(|route| as_json(&config, route))),
        "scopes": config.rules.catalog,
        "warnings": config.warnings,
    });
    let header = ["ROUTE", "KIND", "READ", "WRITE", "OTHER", "UPSTREAM"];
    let rows = routes.iter().flat_map(|route| rows(&config, route));
    Ok(context.output.either(&report, || table(header, rows) + &also_judged(routes))?)
}

/// Each `also` stands once, since `[route_defaults]` gives the same ones to many routes.
fn also_judged(routes: &[Route]) -> String {
    let mut labels = BTreeMap::<String, Vec<String>>::new();
    for route in routes {
        for reference in route.references.iter().flat_map(|it| it.list()).filter(|it| !it.is_board)
        {
            labels.entry(reference.to_string()).or_default().push(route.label.to_string());
        }
    }
    if labels.is_empty() {
        return String::new();
    }
    let rows = labels.into_iter().map(|(reference, labels)| match labels.len() {
        ..=3 => [reference, labels.join(", ")],
        count => [reference, format!("{count} routes")],
    });
    format!("\n\n{}", table(["ALSO JUDGED", "ON"], rows))
}

fn as_json(config: &Config, route: &Route) -> Value {
    let mcp = route.mcp.as_ref().map(|mcp| {
        let tools = mcp.tools.iter().map(|(name, tool)| {
            (name.as_str(), json!({ "kind": tool.kind(), "scopes": tool.scopes, "cost": tool.cost, "references": described(tool.references.as_ref()) }))
        });
        json!({ "tools": Value::from_iter(tools), "methods": mcp.methods, "openMethods": mcp.open_methods, "refusals": mcp.refusals })
    });
    json!({
        "path": route.path,
        "host": route.host,
        "kind": route.kind(),
        "exposure": route.exposure,
        "read": route.read,
        "write": route.write,
        "methods": route.methods,
        "upgrade": route.upgrade,
        "publicMethods": route.public_methods,
        "cost": route.cost,
        "concurrent": route.concurrent,
        "lenient": route.lenient,
        "mode": route.mode,
        "signIn": route.sign_in,
        "challenge": route.challenge,
        "stripPrefix": Some(&route.mount.prefix).filter(|prefix| !prefix.is_empty()),
        "references": described(route.references.as_deref()),
        "force": Value::from_iter(forced(route).cloned()),
        "mcp": mcp,
        "upstream": config.upstreams[route.upstream].name,
    })
}

fn rows(config: &Config, route: &Route) -> Vec<[String; 6]> {
    let needs = |needs: Option<&RequiredScopes>| match needs {
        _ if route.exposure == Exposure::Public => "anyone".into(),
        None => "-".into(),
        Some(scopes) if scopes.is_empty() => "any principal".into(),
        Some(scopes) => scopes.iter().map(Scope::as_str).collect::<Vec<_>>().join(" + "),
    };
    let kind = match route.exposure {
        Exposure::Public => "public".into(),
        _ if route.mcp.is_some() => "MCP".into(),
        Exposure::Optional => format!("{}, optional", route.kind()),
        Exposure::Protected => route.kind().to_string(),
    };
    let marks = [(route.mode == Enforcement::Observe, ", observed"), (route.sign_in, ", sign-in")];
    let kind: String =
        marks.into_iter().filter(|(applies, _)| *applies).fold(kind, |kind, (_, mark)| kind + mark);
    let methods = route.methods.iter().chain(route.mcp.iter().flat_map(|mcp| &mcp.methods));
    let methods = methods.map(|(method, scopes)| format!("{method}: {}", needs(Some(scopes))));
    let public = route.public_methods.iter().map(|method| format!("{method}: anyone"));
    let open = route
        .mcp
        .iter()
        .flat_map(|mcp| &mcp.open_methods)
        .map(|method| format!("{method}: any principal"));
    let upgrade = route.upgrade.iter().map(|scopes| format!("upgrade: {}", needs(Some(scopes))));
    let boards = route.references.iter().flat_map(|it| it.list()).filter(|it| it.is_board);
    let boards = boards.map(|it| format!("board: {it}"));
    let forced = forced(route).map(|(name, value)| format!("force: {name}={value}"));
    let cost = (!route.cost.is_default()).then(|| format!("cost: {}", route.cost));
    let concurrent = route.concurrent.map(|most| format!("concurrent: {most}"));
    let methods = public
        .chain(methods)
        .chain(open)
        .chain(upgrade)
        .chain(boards)
        .chain(forced)
        .chain(cost)
        .chain(concurrent);
    let (read, write) = (needs(route.read.as_ref()), needs(route.write.as_ref()));
    let upstream = config.upstreams[route.upstream].name.clone();
    let own =
        [route.label.to_string(), kind, read, write, Vec::from_iter(methods).join(", "), upstream];
    let tools = route.mcp.iter().flat_map(|mcp| &mcp.tools).map(|(name, tool)| {
        let (scopes, none) = (needs(Some(&tool.scopes)), "-".to_owned());
        let (read, write) =
            if config.rules.only_reads(&tool.scopes) { (scopes, none) } else { (none, scopes) };
        let cost = tool.cost.map(|cost| format!("cost: {cost}")).unwrap_or_default();
        [format!("  tool {name}"), tool.kind().to_string(), read, write, cost, "".into()]
    });
    [own].into_iter().chain(tools).collect()
}

fn described(references: Option<&References>) -> Vec<String> {
    let all = references.into_iter().flat_map(References::list);
    all.map(|it| format!("{}: {it}", if it.is_board { "board" } else { "also" })).collect()
}

fn forced(route: &Route) -> impl Iterator<Item = &(String, String)> {
    route.references.iter().flat_map(|it| &it.declared.force)
}
