//! The two programs that Tollgate runs in: `tollgate serve`, and the example of a Pingora proxy.

use std::net::{SocketAddr, TcpStream};
use std::process::Command;
use std::sync::LazyLock;

use serde_json::Value;

use super::{Gateway, Process, Ran, Rig, free_port, project};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Proxy {
    Serve,
    Pingora,
}

/// Cargo builds no example when it is asked for one test or benchmark, so this asks for it.
static EXAMPLE: LazyLock<String> = LazyLock::new(|| {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(project("")).args(["build", "--example=own_proxy", "--message-format=json"]);
    cargo.args((!cfg!(debug_assertions)).then_some("--release"));
    // Build scripts watch these, and would have everything built again.
    let is_ours =
        |name: &String| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_");
    for name in std::env::vars().map(|(name, _)| name).filter(is_ours) {
        cargo.env_remove(name);
    }
    let built = Ran::of(&mut cargo, b"").ok();
    let mut messages = built.lines().rev().flat_map(serde_json::from_str::<Value>);
    messages.find_map(|message| message["executable"].as_str().map(String::from)).unwrap()
});

impl Rig {
    /// A gateway that is ready.
    pub fn serve_by(&self, proxy: Proxy) -> Gateway {
        match proxy {
            Proxy::Serve => self.serve(),
            Proxy::Pingora => self.serve_by_pingora("tollgate.toml"),
        }
    }

    pub fn serve_by_pingora(&self, config_file: &str) -> Gateway {
        let address = SocketAddr::from(([127, 0, 0, 1], free_port()));
        let mut process = Process::start(self.pingora_command(config_file, address.port()));
        let admin_address = |log: &str| {
            let mut lines = log.lines().flat_map(serde_json::from_str::<Value>);
            lines.find_map(|line| line["admin_address"].as_str()?.parse().ok())
        };
        process.until("it listens", |log| {
            admin_address(log).is_some() && TcpStream::connect(address).is_ok()
        });
        Gateway { address, admin_address: admin_address(&process.log()).unwrap(), process }.ready()
    }

    /// It listens on the configuration's host, and forwards to the configuration's app.
    pub fn pingora_command(&self, config_file: &str, port: u16) -> Command {
        let config: toml::Table =
            std::fs::read_to_string(self.path(config_file)).unwrap().parse().unwrap();
        let listen: SocketAddr = config["server"]["listen"].as_str().unwrap().parse().unwrap();
        let app = config["upstreams"]["app"]["url"].as_str().unwrap().split('/').nth(2).unwrap();
        let mut command = Command::new(&*EXAMPLE);
        command.env_clear().envs(self.env.iter().cloned()).current_dir(&self.folder);
        command.args([config_file, &SocketAddr::new(listen.ip(), port).to_string(), app]);
        command
    }
}
