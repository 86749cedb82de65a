//! The app, and the proxies that Tollgate is compared with. Each peer checks the same tokens, pins
//! the board, limits each token and sends the same headers, in the cheapest way that it has.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use base64::Engine;
use hmac::{Hmac, KeyInit, Mac};
use serde_json::json;

use crate::rig::{MASTER_KEY, Process, free_port, project};
use crate::workload::SEARCH;

pub struct Peer {
    pub address: SocketAddr,
    pub process: Process,
}

pub struct Job<'a> {
    pub folder: &'a Path,
    pub app: SocketAddr,
    pub tokens: &'a [String],
    /// A file with a certificate and its key. With one, the peer serves HTTP/2 over TLS.
    pub certificate: Option<&'a Path>,
}

/// The buffer settings that each peer is tried with, its defaults first. Large buffers help with
/// large bodies and slow small requests down, so no one choice is fair for every workload.
pub const HAPROXY_TUNINGS: [&str; 3] = ["", "tune.bufsize 65536", "tune.bufsize 131072"];
pub const NGINX_TUNINGS: [&str; 3] = [
    "",
    "proxy_buffering off;",
    "proxy_buffering off; proxy_buffer_size 128k; proxy_buffers 4 128k;",
];

const SCOPES: &str = "boards:read documents:read meetings:read";

fn start(program: &Path, arguments: impl FnOnce(SocketAddr) -> Vec<String>) -> Peer {
    let (address, mut command) =
        (SocketAddr::from(([127, 0, 0, 1], free_port())), Command::new(program));
    command
        .args(arguments(address))
        .env("PATH", format!("{}:/usr/sbin", std::env::var("PATH").unwrap()));
    Peer { address, process: Process::listening(command, address.port()) }
}

fn write(folder: &Path, name: &str, text: String) -> String {
    std::fs::write(folder.join(name), text).unwrap();
    folder.join(name).display().to_string()
}

fn token_id(index: usize) -> String {
    format!("00000000-0000-7000-8000-{index:012}")
}

pub fn bare(app: SocketAddr) -> Peer {
    start(&std::env::current_exe().unwrap(), |address| {
        vec!["bare".into(), address.to_string(), app.to_string()]
    })
}

fn nginx(folder: &Path, listen: &str, http: &str, server: &str) -> Peer {
    start(&project("target/tools/nginx/usr/sbin/nginx"), |address| {
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path {kind};"))
            .concat();
        let text = format!(
            "daemon off; master_process off; pid {address}.pid; error_log stderr error; events {{ worker_connections 4096; }}
             http {{ access_log off; keepalive_requests 1000000000; {temporary} {http} server {{ listen {address} {listen}; {server} }} }}"
        );
        [
            "-e",
            "stderr",
            "-p",
            &folder.display().to_string(),
            "-c",
            &write(folder, &format!("{address}.conf"), text),
        ]
        .map(String::from)
        .into()
    })
}

pub fn app(folder: &Path) -> Peer {
    let (kilobyte, hundred) = ("r".repeat(1000), "${kilobyte}".repeat(100));
    let server = format!(
        r#"default_type application/json; client_max_body_size 0; location = /auth {{ return 204; }} location / {{ return 200 '{{"ok":true}}'; }}
        location = {SEARCH} {{ set $kilobyte {kilobyte}; return 200 '"{hundred}"'; }}"#
    );
    nginx(folder, "", "", &server)
}

fn nginx_proxy(
    &Job { folder, app, certificate, .. }: &Job<'_>,
    http: &str,
    checks: &str,
    more: &str,
) -> Peer {
    let http = format!(
        "upstream app {{ server {app}; keepalive 256; keepalive_requests 1000000000; }} proxy_http_version 1.1; {http}"
    );
    let server = format!(
        r#"location /boards/b1/meetings/ {{ {checks} proxy_pass http://app;
             proxy_set_header Connection ""; proxy_set_header Host $http_host; proxy_set_header Authorization "";
             proxy_set_header X-Tollgate-Auth-Type board_token; proxy_set_header X-Tollgate-Token-Id $token;
             proxy_set_header X-Tollgate-Scopes "{SCOPES}"; proxy_set_header X-Tollgate-Board-Id b1;
             proxy_set_header X-Tollgate-Organization-Id o1; proxy_set_header X-Request-Id $request_id;
             proxy_set_header X-Forwarded-For $remote_addr; proxy_set_header X-Forwarded-Proto $scheme;
             proxy_set_header X-Forwarded-Host $http_host; add_header X-Request-Id $request_id;
             add_header X-RateLimit-Limit 1000000; add_header X-RateLimit-Remaining 999999; add_header X-RateLimit-Reset 1; }}
           location / {{ return 404; }} {more}"#
    );
    match certificate {
        Some(file) => nginx(
            folder,
            "ssl http2",
            &format!(
                "ssl_protocols TLSv1.3; ssl_certificate {file:?}; ssl_certificate_key {file:?}; {http}"
            ),
            &server,
        ),
        None => nginx(folder, "", &http, &server),
    }
}

/// Its tokens are in plain text: nginx has no HMAC without a module.
pub fn nginx_map(job: &Job<'_>, tuning: &str) -> Peer {
    let entries = String::from_iter(
        job.tokens
            .iter()
            .enumerate()
            .map(|(index, token)| format!("\"Bearer {token}\" {};\n", token_id(index))),
    );
    let http = format!(
        "map_hash_max_size 262144; map_hash_bucket_size 256; map $http_authorization $token {{ {entries} }}
         limit_req_zone $token zone=tokens:8m rate=1000000r/s; {tuning}"
    );
    let checks = r#"if ($token = "") { return 401; } limit_req zone=tokens burst=1000000 nodelay;"#;
    nginx_proxy(job, &http, checks, "")
}

/// The service that it asks does nothing, and its time is not counted.
pub fn nginx_auth_request(job: &Job<'_>) -> Peer {
    let service = r#"location = /auth { internal; proxy_pass http://app; proxy_pass_request_body off; proxy_set_header Connection ""; }"#;
    nginx_proxy(job, "", &format!("auth_request /auth; set $token {};", token_id(0)), service)
}

pub fn haproxy(&Job { folder, app, tokens, certificate }: &Job<'_>, tuning: &str) -> Peer {
    let tls = certificate.map(|file| format!("ssl crt {file:?} alpn h2")).unwrap_or_default();
    let digest = |token: &str| {
        Hmac::<sha2::Sha256>::new_from_slice(MASTER_KEY.as_bytes())
            .unwrap()
            .chain_update(token)
            .finalize()
            .into_bytes()
    };
    let base64 = |bytes: &[u8]| base64::prelude::BASE64_STANDARD.encode(bytes);
    let entries = tokens
        .iter()
        .enumerate()
        .map(|(index, token)| format!("{} {}\n", base64(&digest(token)), token_id(index)));
    let (map, key) =
        (write(folder, "tokens.map", entries.collect()), base64(MASTER_KEY.as_bytes()));
    start("haproxy".as_ref(), |address| {
        let text = format!(
            r#"global
    nbthread 1
    maxconn 2000
    {tuning}
defaults
    mode http
    timeout connect 5s
    timeout client 60s
    timeout server 60s
    http-reuse always
listen gate
    bind {address} {tls}
    stick-table type string len 36 size 100k expire 1m store http_req_rate(1s)
    unique-id-format %[uuid]
    option forwardfor
    http-request set-var(txn.token) http_auth_bearer,hmac(sha256,{key}),base64,map_str({map})
    http-request deny deny_status 401 unless {{ var(txn.token) -m found }}
    http-request deny deny_status 404 unless {{ path_beg /boards/b1/meetings/ }}
    http-request track-sc0 var(txn.token)
    http-request deny deny_status 429 if {{ sc_http_req_rate(0) gt 1000000 }}
    http-request del-header Authorization
    http-request del-header x-tollgate- -m beg
    http-request add-header X-Tollgate-Auth-Type board_token
    http-request add-header X-Tollgate-Token-Id %[var(txn.token)]
    http-request add-header X-Tollgate-Scopes "{SCOPES}"
    http-request add-header X-Tollgate-Board-Id b1
    http-request add-header X-Tollgate-Organization-Id o1
    http-request set-header X-Request-Id %[unique-id]
    http-request set-header X-Forwarded-Proto http
    http-request set-header X-Forwarded-Host %[req.hdr(host)]
    http-response add-header X-Request-Id %[unique-id]
    http-response add-header X-RateLimit-Limit 1000000
    http-response add-header X-RateLimit-Remaining %[sc_http_req_rate(0),neg,add(1000000)]
    http-response add-header X-RateLimit-Reset 1
    server app {app}
"#
        );
        vec!["-db".into(), "-f".into(), write(folder, "haproxy.cfg", text)]
    })
}

/// The limit: it checks nothing and reads no HTTP, and only copies bytes.
pub fn bare_relay(&Job { folder, app, .. }: &Job<'_>, tuning: &str) -> Peer {
    start("haproxy".as_ref(), |address| {
        let text = format!(
            "global\n nbthread 1\n maxconn 2000\n {tuning}\nlisten relay\n mode tcp\n bind {address}
             timeout connect 5s\n timeout client 60s\n timeout server 60s\n server app {app}\n"
        );
        vec!["-db".into(), "-f".into(), write(folder, "relay.cfg", text)]
    })
}

/// Its tokens are in plain text, as `api_key_auth` takes them.
pub fn envoy(&Job { folder, app, tokens, certificate }: &Job<'_>) -> Peer {
    let typed = |kind: &str, mut config: serde_json::Value| {
        config["@type"] = format!("type.googleapis.com/envoy.extensions.{kind}").into();
        json!({ "name": kind, "typed_config": config })
    };
    let socket = |at: SocketAddr| json!({ "socket_address": { "address": at.ip(), "port_value": at.port() } });
    let credentials = tokens
        .iter()
        .enumerate()
        .map(|(index, key)| json!({ "key": key, "client": token_id(index) }));
    let check = json!({
        "credentials": Vec::from_iter(credentials),
        "key_sources": [{ "header": "Authorization" }],
        "forwarding": { "header": "x-tollgate-token-id", "hide_credentials": true },
    });
    let bucket =
        json!({ "max_tokens": 1_000_000, "tokens_per_fill": 1_000_000, "fill_interval": "1s" });
    let always = json!({ "default_value": { "numerator": 100 } });
    let by_token = json!({ "request_headers": { "header_name": "x-tollgate-token-id", "descriptor_key": "token" } });
    let limit = json!({
        "stat_prefix": "limit", "token_bucket": bucket, "filter_enabled": always, "filter_enforced": always,
        "rate_limits": [{ "actions": [by_token] }],
        "descriptors": [{ "entries": [{ "key": "token" }], "token_bucket": bucket }],
        "max_dynamic_descriptors": 2 * tokens.len(),
        "enable_x_ratelimit_headers": "DRAFT_VERSION_03",
    });
    let identity = [
        ("auth-type", "board_token"),
        ("scopes", SCOPES),
        ("board-id", "b1"),
        ("organization-id", "o1"),
    ]
    .map(|(name, value)| {
        let header = json!({ "key": format!("x-tollgate-{name}"), "value": value });
        json!({ "header": header, "append_action": "OVERWRITE_IF_EXISTS_OR_ADD" })
    });
    let route = json!({
        "match": { "prefix": "/boards/b1/meetings/" },
        "route": { "cluster": "app", "append_x_forwarded_host": true },
        "request_headers_to_add": identity,
    });
    let manager = json!({
        "stat_prefix": "gate", "use_remote_address": true, "always_set_request_id_in_response": true,
        "route_config": { "virtual_hosts": [{ "name": "app", "domains": ["*"], "routes": [route] }] },
        "http_filters": [
            typed("filters.http.api_key_auth.v3.ApiKeyAuth", check),
            typed("filters.http.local_ratelimit.v3.LocalRateLimit", limit),
            typed("filters.http.router.v3.Router", json!({ "dynamic_stats": false })),
        ],
    });
    let tls = certificate.map(|file| {
        let pair = json!({ "certificate_chain": { "filename": file }, "private_key": { "filename": file } });
        let context = json!({ "common_tls_context": { "alpn_protocols": ["h2"], "tls_certificates": [pair] } });
        typed("transport_sockets.tls.v3.DownstreamTlsContext", context)
    });
    let filter = typed("filters.network.http_connection_manager.v3.HttpConnectionManager", manager);
    let endpoints = json!([{ "lb_endpoints": [{ "endpoint": { "address": socket(app) } }] }]);
    start(&project("target/tools/envoy/bin/envoy"), |address| {
        let resources = json!({ "static_resources": {
            "listeners": [{ "address": socket(address), "filter_chains": [{ "filters": [filter], "transport_socket": tls }] }],
            "clusters": [{ "name": "app", "load_assignment": { "cluster_name": "app", "endpoints": endpoints } }],
        } });
        let file = write(folder, "envoy.json", resources.to_string());
        ["--disable-hot-restart", "--concurrency", "1", "-l", "error", "-c", &file]
            .map(String::from)
            .into()
    })
}
