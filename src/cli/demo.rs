//! `tollgate demo`: a sample app behind a gateway, on a store that is thrown away.

use std::net::TcpListener;
use std::path::Path;

use serde_json::json;

use super::context::{Context, Result, login_link};
use super::sample_app;
use crate::config::Config;
use crate::directory::DirectoryFile;
use crate::input::Document;
use crate::manage::{Actor, ApplyOptions, Manager, Mint, prepare_store};
use crate::observe::start_logging;
use crate::policy::RequestedScopes;
use crate::server::Listeners;
use crate::store::{Location, TokenCollection};
use crate::token::{Keyring, Secret};

const CONFIG: &str = include_str!("../../config/demo.toml");
const DIRECTORY: &str = include_str!("../../config/demo-directory.toml");

pub async fn run(context: &Context) -> Result<()> {
    let folder = tempfile::Builder::new().prefix("tollgate-demo-").tempdir()?;
    let app = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let mut text = CONFIG.replace("127.0.0.1:3000", &app.local_addr()?.to_string());
    let is_taken = |address: &&str| TcpListener::bind(address).is_err();
    for usual in ["127.0.0.1:8080", "127.0.0.1:9090"].into_iter().filter(is_taken) {
        text = text.replace(usual, "127.0.0.1:0");
    }
    tokio::spawn(axum::serve(app, sample_app::router()).into_future());
    let config_file = folder.path().join("tollgate.toml");
    std::fs::write(&config_file, text)?;
    let config = Config::load(&config_file)?;
    let listeners = Listeners::claim(&config)?;
    let (address, admin) = listeners.addresses()?;
    let manager = throwaway(config.bound_to((address, admin)), folder.path()).await?;
    let admin_key = Secret::random();
    let (url, admin_url) = (format!("http://{address}"), format!("http://{admin}"));
    introduce(context, &manager, &url, &admin_url, &admin_key).await?;
    start_logging(tracing::Level::WARN);
    listeners.serve(manager, Some(admin_key), config_file).await
}

/// The environment may name a real store and its key; the demo touches neither.
async fn throwaway(mut config: Config, folder: &Path) -> Result<Manager> {
    config.store.location = Location::Sqlite(folder.join("tollgate.db"));
    let store = config.store.open();
    let keyring = Keyring::new(&Secret::random(), &[])?.into();
    let manager = Manager::new(config, store, keyring);
    prepare_store(&manager.store, &manager.keyring, None).await?;
    let directory: DirectoryFile =
        Document::new("the demo's directory".into(), DIRECTORY.into()).toml_or_json()?;
    manager.apply(directory.into_directory(), ApplyOptions::default()).await?;
    Ok(manager)
}

async fn introduce(
    context: &Context,
    manager: &Manager,
    url: &str,
    admin_url: &str,
    admin_key: &Secret,
) -> Result<()> {
    let mint = async |collection, name: &str, preset: &str, limit| {
        let mint = Mint::new(collection, name.into(), RequestedScopes::Preset(preset.into()));
        manager.mint(&Actor::Operator, Mint { limit, ..mint }).await
    };
    let (owner, b1) = ("owner-1".parse()?, TokenCollection::Board("b1".parse()?));
    let link = login_link(manager, &owner).await?;
    let personal = mint(TokenCollection::User(owner), "Laptop scripts", "read_write", None).await?;
    let board = mint(b1.clone(), "Wall display", "read_only", None).await?;
    let slow = mint(b1, "Hourly report", "read_only", Some("1/1h".parse()?)).await?;

    let curl = |flags: &str, secret: &Secret, url: String| {
        format!("curl -i {flags}-H 'Authorization: Bearer {}' {url}", secret.expose())
    };
    let meetings = |board: &str| format!("{url}/api/v1/boards/{board}/meetings");
    let read_b1 = curl("", &board.secret, meetings("b1"));
    let whoami = curl("", &personal.secret, format!("{url}/api/v1/whoami"));
    let revoke = curl("-X DELETE ", admin_key, format!("{admin_url}/v1/tokens/{}", board.token.id));
    let steps = [
        (200, "a board token reads its board, and the app is told who is calling", read_b1.clone()),
        (403, "it is read-only", curl("-X POST ", &board.secret, meetings("b1"))),
        (404, "another board does not exist for it", curl("", &board.secret, meetings("b2"))),
        (200, "a personal token says whose it is", whoami),
        (200, "this token has one request an hour", curl("", &slow.secret, meetings("b1"))),
        (429, "so its second is refused", curl("", &slow.secret, meetings("b1"))),
        (204, "revoke the first token", revoke),
        (401, "and its very next request fails", read_b1),
    ];
    let listed = steps.each_ref().map(
        |(status, shows, command)| json!({ "status": status, "shows": shows, "command": command }),
    );
    let report = json!({ "url": url, "adminUrl": admin_url, "consoleUrl": link, "mcpUrl": format!("{url}/mcp"), "steps": listed });
    let lines = steps
        .map(|(status, shows, command)| format!("# {status}: {shows}\n{command}\n"))
        .join("\n");
    let text = format!(
        "Tollgate is at {url}, in front of a sample boards app. In another terminal, try:\n\n{lines}\n\
         Manage tokens in the console (the link works once):\n{link}\n\n\
         Then give an MCP client this URL, and approve it in the same browser:\n{url}/mcp\n\nCtrl-C stops the demo and deletes its store."
    );
    Ok(context.output.either(&report, || text)?)
}
