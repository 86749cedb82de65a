//! What most parts need: a store, a fast app, and gateways in front of it.

use std::cell::RefCell;
use std::path::Path;

use tollgate::internals::Parts;

use crate::load::Target;
use crate::peers::{self, Job, Peer};
use crate::rig::{Gateway, MASTER_KEY, Postgres, RUNTIME, Rig, binary};

pub struct Stage {
    /// Declared first, so that they stop before their store does.
    gateways: RefCell<Vec<Gateway>>,
    pub rig: Rig,
    pub app: Peer,
    _postgres: Option<Postgres>,
}

impl Stage {
    pub fn on_postgres() -> Self {
        let postgres = Postgres::start("-c shared_buffers=512MB -c max_wal_size=4GB");
        Self::new(postgres.url.clone(), Some(postgres))
    }

    pub fn on_sqlite() -> Self {
        Self::new("sqlite://tollgate.db".into(), None)
    }

    fn new(store_url: String, postgres: Option<Postgres>) -> Self {
        let rig = Rig::on(store_url, "store.lease = \"1h\"");
        Self {
            gateways: RefCell::default(),
            app: peers::app(rig.folder.path()),
            rig,
            _postgres: postgres,
        }
    }

    pub fn job<'a>(&'a self, tokens: &'a [String]) -> Job<'a> {
        Job { folder: self.rig.folder.path(), app: self.app.address, tokens, certificate: None }
    }

    pub fn parts(&self) -> Parts {
        parts_of(&self.rig)
    }

    pub fn mint(&self, kind: &str, owner: &str, count: usize) -> Vec<String> {
        RUNTIME.block_on(self.parts().mint(kind, owner, count)).unwrap()
    }

    /// The access token and the refresh token of each, for the client `agent`.
    pub fn grants(&self, user: &str, count: usize) -> Vec<(String, String)> {
        RUNTIME.block_on(self.parts().grants(user, "http://127.0.0.1", count)).unwrap()
    }

    /// One worker thread and no access log, unless `overlay` says otherwise.
    pub fn gateway(&self, overlay: &str) -> Gateway {
        self.gateway_of(&binary(), overlay, &[])
    }

    pub fn gateway_of(&self, build: &Path, overlay: &str, variables: &[(&str, &str)]) -> Gateway {
        let words = format!("serve -c {}", self.config_file(overlay));
        let mut command = self.rig.command_of(build, &words);
        command.envs(variables.iter().copied());
        Gateway::start(command).ready()
    }

    fn config_file(&self, overlay: &str) -> String {
        let log = if overlay.contains("access_log") { "" } else { "server.access_log = false" };
        let threads = if overlay.contains("threads") { "" } else { "server.threads = 1" };
        let file = format!("{}.toml", rand::random::<u32>());
        self.rig.write(
            &file,
            self.rig.config(&format!(
                "{threads}\n{log}\nupstreams.app.url = \"http://{}\"\n{overlay}",
                self.app.address
            )),
        );
        file
    }

    /// A gateway of its own for these bearers.
    pub fn target(&self, name: &'static str, overlay: &str, bearers: &[String]) -> Target {
        self.target_with(name, overlay, &[], bearers)
    }

    /// The same, with these variables in its environment.
    pub fn target_with(
        &self,
        name: &'static str,
        overlay: &str,
        variables: &[(&str, &str)],
        bearers: &[String],
    ) -> Target {
        self.keep(name, self.gateway_of(&binary(), overlay, variables), bearers)
    }

    /// The same checks in `examples/own_proxy.rs`, where Pingora's proxy does the forwarding.
    pub fn pingora_target(&self, name: &'static str, bearers: &[String]) -> Target {
        self.keep(name, self.rig.serve_by_pingora(&self.config_file("")), bearers)
    }

    fn keep(&self, name: &'static str, gateway: Gateway, bearers: &[String]) -> Target {
        let target = Target::new(name, gateway.address, gateway.process.id(), bearers);
        self.gateways.borrow_mut().push(gateway);
        target
    }
}

pub fn parts_of(rig: &Rig) -> Parts {
    let _runtime = RUNTIME.enter();
    Parts::new(&rig.path("tollgate.toml"), MASTER_KEY).unwrap()
}
