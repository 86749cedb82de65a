//! The configuration of the proxy that asks at `[forward_auth]`. Its text is in `templates/recipes`.

use std::net::{IpAddr, SocketAddr};

use askama::Template;

use crate::config::{Config, FrontProxy, UpstreamUrl, local_address};
use crate::endpoints::ENDPOINTS;
use crate::identity::{CLIENT_DESCRIPTIONS, REDIRECTIONS, identity_header_names};
use crate::string_types::{Invalid, invalid};

/// More of what balancers and other proxies add. A check that still has an `X-Forwarded-` one is refused.
const ALSO_DROPPED: [&str; 12] = [
    "proxy-authorization",
    "x-forwarded",
    "x-forwarded-by",
    "x-forwarded-client-cert",
    "x-forwarded-email",
    "x-forwarded-groups",
    "x-forwarded-preferred-username",
    "x-forwarded-proto-version",
    "x-forwarded-protocol",
    "x-forwarded-tls-client-cert",
    "x-forwarded-tlsversion",
    "x-forwarded-user",
];

struct Recipe<'a> {
    listen: SocketAddr,
    app: App,
    /// The main listener, and the one that takes questions.
    main: SocketAddr,
    check: SocketAddr,
    own_paths: Vec<OwnPath<'a>>,
    /// The headers that are taken from a pass, spelled as Go does, which Caddy insists on.
    headers: Vec<String>,
    /// What a client could say of itself or of the target, and the proxy does not write for the app.
    dropped: Vec<String>,
}

struct App {
    host: String,
    port: u16,
}

struct OwnPath<'a> {
    path: &'a str,
    has_subpaths: bool,
}

macro_rules! templates {
    ($($name:ident = $path:literal,)+) => {$(
        #[derive(Template)]
        #[template(path = $path, escape = "none")]
        struct $name<'a> {
            recipe: Recipe<'a>,
        }
    )+};
}

templates! {
    Nginx = "recipes/nginx.conf",
    Caddy = "recipes/Caddyfile",
    Traefik = "recipes/traefik.yaml",
    Envoy = "recipes/envoy.yaml",
}

/// `listen` is where the proxy takes clients. `app` stands in for the upstream's url.
pub fn write(
    config: &Config,
    listen: SocketAddr,
    app: Option<UpstreamUrl>,
) -> Result<(FrontProxy, String), Invalid> {
    let settings = config.forward_auth.as_ref().ok_or_else(|| {
        invalid!("a recipe needs [forward_auth], with proxy = \"nginx\", \"caddy\", \"traefik\" or \"envoy\"")
    })?;
    if config.server.tls.is_some() || config.server.proxy_protocol {
        return Err(invalid!(
            "a recipe speaks plain HTTP to the main listener; remove server.tls and server.proxy_protocol"
        ));
    }
    let named = settings.replaced().map(|name| spelled(name.as_str()));
    // Each recipe has its own way with X-Real-Ip.
    let dropped = CLIENT_DESCRIPTIONS
        .iter()
        .chain(&FrontProxy::DROPPED)
        .chain(REDIRECTIONS.iter().filter(|name| !FrontProxy::DROPPED.contains(name)))
        .chain(&ALSO_DROPPED)
        .filter(|name| {
            **name != "x-real-ip"
                && !settings.proxy.writes(name)
                && settings.replaced().all(|ours| ours != **name)
        });
    let recipe = Recipe {
        listen,
        app: App::find(config, app)?,
        main: dialled("server.listen", config.server.listen)?,
        check: dialled("forward_auth.listen", settings.listen)?,
        own_paths: own_paths(config),
        headers: identity_header_names().map(spelled).chain(named).collect::<Result<_, _>>()?,
        dropped: dropped.copied().map(spelled).collect::<Result<_, _>>()?,
    };
    let text = match settings.proxy {
        FrontProxy::Nginx => Nginx { recipe }.render(),
        FrontProxy::Caddy => Caddy { recipe }.render(),
        FrontProxy::Traefik => Traefik { recipe }.render(),
        FrontProxy::Envoy => Envoy { recipe }.render(),
    };
    Ok((settings.proxy, text.map_err(|error| invalid!("{error}"))?))
}

impl Recipe<'_> {
    fn budget_headers(&self) -> [&'static str; 9] {
        [
            "X-RateLimit-Limit",
            "X-RateLimit-Remaining",
            "X-RateLimit-Reset",
            "RateLimit",
            "RateLimit-Policy",
            "X-Quota-Limit",
            "X-Quota-Remaining",
            "X-Quota-Reset",
            "X-Token-Expires-At",
        ]
    }

    /// A regular expression that nginx and Go read alike.
    fn own_paths_pattern(&self) -> String {
        let one = |own: &OwnPath<'_>| {
            own.path.replace('.', "[.]") + if own.has_subpaths { "(/|$)" } else { "$" }
        };
        format!("^({})", Vec::from_iter(self.own_paths.iter().map(one)).join("|"))
    }

    /// A header's name as it stands in nginx's variables.
    fn variable(&self, header: &str) -> String {
        header.to_ascii_lowercase().replace('-', "_")
    }
}

impl App {
    fn find(config: &Config, given: Option<UpstreamUrl>) -> Result<Self, Invalid> {
        let configured = || config.upstreams.first()?.addresses.first().cloned();
        let has_path = given.as_ref().is_some_and(|url| !url.base_path.is_empty());
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.:".contains(c);
        let address = given.map(|url| url.address).or_else(configured).filter(|address| {
            !(has_path || address.tls || address.socket_file.is_some())
                && address.host.chars().all(is_plain)
        });
        let address = address.ok_or_else(|| {
            invalid!(
                "name the app by plain HTTP and with no path, as in --app http://127.0.0.1:3000"
            )
        })?;
        Ok(Self { host: address.host, port: address.port })
    }

    fn is_named(&self) -> bool {
        self.host.parse::<IpAddr>().is_err()
    }
}

impl std::fmt::Display for App {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.host.parse::<IpAddr>() {
            Ok(address) => SocketAddr::new(address, self.port).fmt(f),
            Err(_) => write!(f, "{}:{}", self.host, self.port),
        }
    }
}

fn dialled(key: &str, listener: SocketAddr) -> Result<SocketAddr, Invalid> {
    match listener.port() {
        0 => Err(invalid!("a recipe needs a fixed port in {key}")),
        _ => Ok(local_address(listener)),
    }
}

/// Without those that lie below another.
fn own_paths(config: &Config) -> Vec<OwnPath<'_>> {
    let all = Vec::from_iter(ENDPOINTS.iter().filter_map(|endpoint| endpoint.path.place(config)));
    let is_below_another = |path: &str| {
        all.iter().any(|&(base, has_subpaths)| {
            has_subpaths && path.strip_prefix(base).is_some_and(|rest| rest.starts_with('/'))
        })
    };
    let outermost = all.iter().filter(|(path, _)| !is_below_another(path));
    outermost.map(|&(path, has_subpaths)| OwnPath { path, has_subpaths }).collect()
}

fn spelled(header: &str) -> Result<String, Invalid> {
    if !header.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-') {
        return Err(invalid!(
            "proxies drop or misread the header {header}; name it with letters, digits and hyphens"
        ));
    }
    let capitalized = |word: &str| {
        let (first, rest) = word.split_at_checked(1).unwrap_or_default();
        first.to_ascii_uppercase() + rest
    };
    Ok(Vec::from_iter(header.split('-').map(capitalized)).join("-"))
}
