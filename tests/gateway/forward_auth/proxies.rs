//! A real proxy, running what `tollgate recipe` printed, in front of the app and a gateway.

use std::net::SocketAddr;
use std::process::Command;

use crate::rig::{Gateway, Process, Request, Rig, free_port, project};

#[derive(Clone, Copy, PartialEq)]
pub enum Program {
    Nginx,
    OldCaddy,
    Caddy,
    Traefik,
    Envoy,
}

const NGINX: &str = "daemon off; master_process off; pid nginx.pid; events {}
http {
    access_log off;
    client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp;
    uwsgi_temp_path temp; scgi_temp_path temp;
    add_header Strict-Transport-Security max-age=60;
    include recipe.yaml;
}";
const CADDY: &str = "{\n\tadmin off\n\tauto_https off\n}\nimport recipe.yaml\n";

impl Program {
    fn dialect(self) -> &'static str {
        match self {
            Self::Nginx => "nginx",
            Self::OldCaddy | Self::Caddy => "caddy",
            Self::Traefik => "traefik",
            Self::Envoy => "envoy",
        }
    }

    /// None of these calls out, or listens anywhere but at `address`.
    fn command(self, rig: &Rig, address: SocketAddr) -> Command {
        let caddy = "run --adapter caddyfile --config outer";
        let (program, outer, words) = match self {
            Self::Nginx => ("nginx/usr/sbin/nginx", NGINX, "-e stderr -p . -c outer".into()),
            Self::OldCaddy => ("old-caddy/usr/bin/caddy", CADDY, caddy.into()),
            Self::Caddy => ("caddy/bin/caddy", CADDY, caddy.into()),
            Self::Traefik => (
                "traefik/bin/traefik",
                "",
                format!(
                    "--global.checknewversion=false --global.sendanonymoususage=false \
                     --providers.file.watch=false \
                     --entrypoints.web.address={address} --providers.file.filename=recipe.yaml"
                ),
            ),
            Self::Envoy => (
                "envoy/bin/envoy",
                "",
                "-c recipe.yaml --disable-hot-restart --concurrency 1 -l warn".into(),
            ),
        };
        rig.write("outer", outer);
        let mut command = Command::new(project("target/tools").join(program));
        command.env_clear().env("HOME", rig.folder.path()).current_dir(&rig.folder);
        command.args(words.split_whitespace());
        command
    }
}

pub struct Stack {
    /// The proxy, which stands where a gateway would for its clients.
    pub front: Gateway,
    pub gateway: Gateway,
    pub rig: Rig,
}

impl Stack {
    /// The gateway knows no upstream's address, so only the proxy can reach the app.
    pub fn start(program: Program, overlay: &str) -> Self {
        let [address, main, check] = [(); 3].map(|()| ([127, 0, 0, 1], free_port()).into());
        let [address, main, check]: [SocketAddr; 3] = [address, main, check];
        let rig = Rig::sqlite(&format!(
            "server.listen = '{main}'\nupstreams.app.url = '-'\n\
             forward_auth = {{ listen = '{check}', proxy = '{}' }}\n{overlay}",
            program.dialect()
        ));
        let recipe =
            rig.run(&format!("recipe --listen {address} --app http://{}", rig.app.address));
        // Traefik and Envoy tell the format by the name, and the others do not mind.
        rig.write("recipe.yaml", recipe.ok());
        let mut process = Process::start(program.command(&rig, address));
        let gateway = rig.serve();
        let probe = Request::new(address, "GET /_tollgate/openapi.json");
        process.until("the proxy serves", |_| probe.try_send().is_ok_and(|it| it.status == 200));
        let front = Gateway { process, address, admin_address: gateway.admin_address };
        Self { front, gateway, rig }
    }
}
