//! A gateway with a sidecar's memory, and the usual limit on files.

use std::io::Write;
use std::time::Duration;

use super::{Connection, Engine, Gateway, Rig, Token, binary};

pub struct Sidecar {
    pub gateway: Gateway,
    pub token: Token,
    /// Another caller's, who must be served whatever the first does.
    pub second: Token,
    pub rig: Rig,
}

impl Sidecar {
    pub const LIMITS: &str = "--data=134217728 --nofile=1024";

    pub fn start(engine: Engine, overlay: &str) -> Self {
        Self::with_limits(Self::LIMITS, engine, overlay)
    }

    /// `limits` are flags of `prlimit`.
    pub fn with_limits(limits: &str, engine: Engine, overlay: &str) -> Self {
        rlimit::increase_nofile_limit(u64::MAX).unwrap();
        let server = "server = { h2c = true, access_log = false, header_timeout = '1m' }";
        let rig = Rig::with(engine, &format!("{server}\n{overlay}"));
        let (token, second) = (rig.mint("--kind bat --board b1"), rig.board_token("b1"));
        Self { gateway: Self::serve(&rig, limits), token, second, rig }
    }

    pub fn serve(rig: &Rig, limits: &str) -> Gateway {
        let mut command = rig.command_of("/usr/bin/prlimit".as_ref(), limits);
        command.arg(binary()).arg("serve");
        Gateway::start(command).ready()
    }

    #[track_caller]
    pub fn is_well(&self) {
        for _ in 0..5 {
            self.gateway.probe("/healthz").is(200);
            self.gateway.probe("/readyz").is(200);
            self.gateway.call("GET /boards/b1", &self.second).is(200);
        }
    }

    /// It has sent as much of `bytes` as was taken at once.
    pub fn connection(&self, bytes: &[u8]) -> Connection {
        let mut connection = Connection::to(self.gateway.address).unwrap();
        let socket = connection.0.get_mut();
        socket.set_write_timeout(Some(Duration::from_millis(5))).unwrap();
        let _ = socket.write(bytes);
        connection
    }

    pub fn connections(&self, count: usize, bytes: &[u8]) -> Vec<Connection> {
        Vec::from_iter((0..count).map(|_| self.connection(bytes)))
    }
}
