//! Real clients, unchanged, with the token where each of them puts a password.

use std::io::{BufReader, ErrorKind};
use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;

use crate::browsers::at_its_own_address;
use crate::real_apps::{passes, peer, revoking};
use crate::rig::{
    Connection, Gateway, Process, RUNTIME, Ran, Reply, Request, Rig, free_port, project,
    python_tool,
};

/// Set up as that section of the manual's recipes says, for an app on `port`.
fn recipe(heading: &str, port: u16) -> Rig {
    let page = std::fs::read_to_string(project("docs/recipes.md")).unwrap();
    let (_, section) = page.split_once(&format!("\n## {heading}\n")).expect(heading);
    let block = section.split_once("```toml\n").unwrap().1.split_once("```").unwrap().0;
    let config = block.replace("127.0.0.1:3000", &format!("127.0.0.1:{port}"));
    let rig = Rig::empty(String::new(), "");
    rig.write(
        "tollgate.toml",
        config + "[server]\nlisten = \"127.0.0.1:0\"\nadmin_listen = \"127.0.0.1:0\"",
    );
    rig
}

/// Runs a client in the rig's folder, with none of this machine's settings, proxies or indexes.
fn run_isolated(rig: &Rig, mut client: Command, words: &str) -> Ran {
    client
        .env_clear()
        .env("PATH", std::env::var("PATH").unwrap())
        .env("HOME", rig.path(""))
        .envs([("GIT_CONFIG_NOSYSTEM", "1"), ("GIT_TERMINAL_PROMPT", "0")])
        .envs([("PIP_CONFIG_FILE", "/dev/null"), ("PYTHONDONTWRITEBYTECODE", "1")])
        .current_dir(rig.path(""))
        .args(words.split_whitespace());
    Ran::of(&mut client, b"")
}

fn with_password(gateway: &Gateway, token: &str, path: &str) -> String {
    format!("http://x:{token}@{}{path}", gateway.address)
}

/// Bytes that do not compress, so that a push is as large as its file.
fn noise(length: usize) -> Vec<u8> {
    let step = |state: &u64| Some(state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1));
    std::iter::successors(Some(1), step).map(|state| (state >> 56) as u8).take(length).collect()
}

#[test]
#[ignore = "needs git, python"]
fn git_clones_and_pushes_with_one_repository_a_board() {
    let port = free_port();
    let rig = recipe("Git hosting", port);
    let git = |words: &str| run_isolated(&rig, Command::new("git"), words);
    rig.write(".gitconfig", "[user]\nname = Test\nemail = test@example.com\n");
    git("init --bare --initial-branch main hosted/r.git").ok();
    git("init --bare --initial-branch main hosted/other.git").ok();
    let mut server = peer("git_server.py", &[&port.to_string()]);
    server.arg(rig.path("hosted"));
    let (server, gateway) = (Process::listening(server, port), rig.serve());
    let (writer, stranger) = (rig.board_token("r"), rig.board_token("other"));
    let reader = rig.mint("--kind bat --board r --preset read_only");
    let url = |token: &str| with_password(&gateway, token, "/r.git");
    let commit = |file: &str, content: &[u8]| {
        rig.write(&format!("work/{file}"), content);
        git(&format!("-C work add {file}")).ok();
        git(&format!("-C work commit --message {file}")).ok();
    };
    let push = |token: &str| git(&format!("-C work push {} HEAD:main", url(token)));
    let clone = |token: &str, folder: &str| git(&format!("clone {} {folder}", url(token)));

    clone(&writer, "work").ok();
    commit("small", b"hello");
    push(&writer).ok();
    // Above 1 MiB, git sends a probe and then a chunked body.
    let large = noise(3 << 20);
    commit("large", &large);
    push(&writer).ok();
    assert!(server.log().to_lowercase().contains("chunked"), "{}", server.log());
    clone(&reader, "copy").ok();
    assert_eq!(std::fs::read(rig.path("copy/small")).unwrap(), b"hello");
    assert!(std::fs::read(rig.path("copy/large")).unwrap() == large);

    commit("refused", b"never stored");
    push(&reader).fails(1, "403");
    push(&stranger).fails(128, "not found");
    clone(&stranger, "refused").fails(128, "not found");
    git(&format!("clone {} theirs", with_password(&gateway, &stranger, "/other.git"))).ok();
    git(&format!("clone {}/r.git refused", gateway.url())).fails(128, "could not read Username");
    rig.revoke(&writer);
    push(&writer).fails(128, "Authentication failed");
    clone(&writer, "refused").fails(128, "Authentication failed");
    assert_eq!(git("-C hosted/r.git log --format=%s main").ok(), "large\nsmall\n");
    assert!(!server.log().to_lowercase().contains("authorization"), "{}", server.log());
}

#[test]
#[ignore = "needs python"]
fn twine_uploads_and_pip_installs() {
    let port = free_port();
    let rig = recipe("A package index", port);
    std::fs::create_dir(rig.path("packages")).unwrap();
    let mut server = python_tool("pypi-server");
    let flags = format!("run -i 127.0.0.1 -p {port} -a . -P . --disable-fallback packages");
    server.args(flags.split(' ')).current_dir(rig.path(""));
    let (_server, gateway) = (Process::listening(server, port), rig.serve());
    let [writer, reader] = ["read_write", "read_only"]
        .map(|preset| rig.mint(&format!("--kind pat --user user-1 --preset {preset}")));
    let wheel = |version: &str| format!("greeting-{version}-py3-none-any.whl");
    let upload = |token: &str, version: &str| {
        run_isolated(&rig, peer("make_wheel.py", &[]), version).ok();
        let to = format!("--repository-url {}/ -u __token__ -p {token}", gateway.url());
        let words = format!("upload --non-interactive {to} {}", wheel(version));
        run_isolated(&rig, python_tool("twine"), &words)
    };
    let pip = |token: &str, action: &str| {
        let index = with_password(&gateway, token, "/simple/");
        let alone = "--isolated --no-input --no-cache-dir --disable-pip-version-check";
        // Only the verbose output tells why an index gave nothing.
        let words = format!("{alone} {action} -vv --index-url {index} greeting");
        run_isolated(&rig, python_tool("pip"), &words)
    };
    let refused = |ran: Ran, saying: &str| {
        assert!(ran.code == 1 && ran.stdout.contains(saying), "wanted {saying:?}: {ran:#?}");
    };
    let read = |name: &str| std::fs::read(rig.path(name)).unwrap();

    upload(&writer, "1.0").ok();
    pip(&reader, "download --dest fetched").ok();
    assert_eq!(read(&format!("fetched/{}", wheel("1.0"))), read(&wheel("1.0")));
    pip(&reader, "install --target site").ok();
    assert_eq!(read("site/greeting.py"), b"VERSION = \"1.0\"\n");

    refused(upload(&reader, "2.0"), "403 Forbidden");
    rig.revoke(&writer);
    refused(upload(&writer, "2.0"), "401 Unauthorized");
    refused(pip(&writer, "download --dest refused"), "401 Client Error");
    assert_eq!(std::fs::read_dir(rig.path("packages")).unwrap().count(), 1);
}

#[test]
#[ignore = "needs python, node, chromium"]
fn chromium_opens_a_websocket_with_the_token_as_a_subprotocol() {
    let port = free_port();
    let _server = Process::listening(peer("websocket_server.py", &[&port.to_string()]), port);
    let rig = Rig::sqlite(&format!(
        r#"{}upstreams.app.url = "http://127.0.0.1:{port}"
           routes = [
               {{ path = "/boards/{{boardId}}/watch", read = "meetings:read" }},
               {{ path = "/boards/{{boardId}}/edit", read = "meetings:read", upgrade = "meetings:write" }},
           ]"#,
        at_its_own_address()
    ));
    let (gateway, writer, stranger) = (rig.serve(), rig.board_token("b1"), rig.board_token("b2"));
    let reader = rig.mint("--kind bat --board b1 --preset read_only");
    let mut browser = peer("websocket.mjs", &[&gateway.url(), &writer, &reader, &stranger]);
    passes(revoking(&mut browser, &rig, &writer));
}

const CLIENT: [u8; 4] = [127, 0, 0, 7];
const NEIGHBOR: [u8; 4] = [127, 0, 0, 8];
const BALANCER: [u8; 4] = [127, 0, 0, 1];

/// A TCP balancer in front of the gateway. `options` go on its `server` line.
fn haproxy(rig: &Rig, gateway: &Gateway, options: &str) -> (Process, SocketAddr) {
    let address = SocketAddr::from((BALANCER, free_port()));
    let file = format!("haproxy-{}.cfg", address.port());
    let config = format!(
        "global
             maxconn 50
         listen front
             mode tcp
             timeout connect 30s
             timeout client 60s
             timeout server 60s
             bind {address}
             server gateway {} {options}\n",
        gateway.address
    );
    rig.write(&file, config);
    let mut haproxy = Command::new("haproxy");
    haproxy
        .env("PATH", format!("{}:/usr/sbin", std::env::var("PATH").unwrap()))
        .args(["-db", "-f"])
        .arg(rig.path(&file));
    (Process::listening(haproxy, address.port()), address)
}

fn connect_from(source: [u8; 4], to: SocketAddr) -> Connection {
    let socket = RUNTIME.block_on(async {
        let socket = tokio::net::TcpSocket::new_v4()?;
        socket.bind((source, 0).into())?;
        socket.connect(to).await?.into_std()
    });
    let socket = socket.unwrap();
    socket.set_nonblocking(false).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
    Connection(BufReader::new(socket))
}

fn behind_a_balancer() -> Rig {
    Rig::sqlite(r#"server = { proxy_protocol = true, trusted_proxies = ["127.0.0.1"] }"#)
}

#[test]
#[ignore = "needs haproxy"]
fn haproxy_names_the_client_in_both_versions_of_the_proxy_protocol() {
    let rig = behind_a_balancer();
    let gateway = rig.serve();
    for version in ["send-proxy", "send-proxy-v2"] {
        let (_haproxy, front) = haproxy(&rig, &gateway, version);
        let bound = rig.mint("--kind bat --board b1 --preset read_only --allow 127.0.0.7");
        let request = |line| Request::new(front, line).bearer(&bound);
        let from = |source, request: &Request| connect_from(source, front).ask(request).unwrap();
        let read = request("GET /boards/b1");
        let claiming = |address| read.clone().header("X-Forwarded-For", address);

        // The header comes once, and holds for each request on the connection.
        let mut kept = connect_from(CLIENT, front);
        for request in [&read, &claiming("192.0.2.1")] {
            assert_eq!(kept.ask(request).unwrap().app_saw("x-forwarded-for"), ["127.0.0.7"]);
        }
        from(NEIGHBOR, &read).is(403);
        // The claim counts only if the address that the header names is itself a trusted proxy.
        from(NEIGHBOR, &claiming("127.0.0.7")).is(403);
        let relayed = from(BALANCER, &claiming("127.0.0.7"));
        assert_eq!(relayed.app_saw("x-forwarded-for"), ["127.0.0.7, 127.0.0.1"]);

        from(CLIENT, &request("PUT /boards/b1")).is(403);
        from(CLIENT, &request("GET /boards/b2")).is(404);
        rig.revoke(&bound);
        kept.ask(&read).unwrap().is(401);
    }
}

fn is_closed(answer: &std::io::Result<Reply>) -> bool {
    answer.as_ref().is_err_and(|error| error.kind() != ErrorKind::WouldBlock)
}

#[test]
#[ignore = "needs haproxy"]
fn the_proxy_header_is_required_of_trusted_proxies_and_refused_from_others() {
    let rig = behind_a_balancer();
    let (mut gateway, token) = (rig.serve(), rig.board_token("b1"));
    let read = gateway.request("GET /boards/b1").bearer(&token);
    let through = |options: &str| {
        let (_haproxy, front) = haproxy(&rig, &gateway, options);
        connect_from(CLIENT, front).ask(&read)
    };

    assert!(is_closed(&through("")));
    for version in ["send-proxy", "send-proxy-v2"] {
        let answer = through(&format!("{version} source 127.0.0.9"));
        assert!(is_closed(&answer) || answer.unwrap().status == 400, "{version}");
    }
    assert_eq!(rig.app.hits(), 0);
    assert_eq!(through("source 127.0.0.9").unwrap().app_saw("x-forwarded-for"), ["127.0.0.9"]);
    gateway.logs("sent no PROXY header");
}

const MCP_ROUTE: &str = r#"
[[routes]]
path = "/mcp"
[routes.mcp]
refusals = "jsonrpc"
methods = { "resources/list" = "files:read" }
tools.list_meetings = { scopes = "meetings:read", board_argument = "boardId" }
tools.add_meeting = { scopes = "agenda:write", board_argument = "boardId" }
"#;

fn an_mcp_session_survives_refusals(environment: &str, modes: &[&str]) {
    for replies in ["json", "stream"] {
        let port = free_port();
        let _server =
            Process::listening(peer("mcp_peer.py", &["serve", &port.to_string(), replies]), port);
        let server = format!("http://127.0.0.1:{port}");
        let rig = Rig::sqlite(&format!("upstreams.app.url = {server:?}\n{MCP_ROUTE}"));
        let (gateway, personal) = (rig.serve(), rig.personal_token("member"));
        let [direct, url] = [server, gateway.url()].map(|base| format!("{base}/mcp"));
        for mode in modes {
            let board = rig.mint("--kind bat --board b1 --preset read_only");
            let mut client = Command::new(project(environment).join("bin/python"));
            client
                .env("no_proxy", "*")
                .arg(project("tests/peers/mcp_refusals.py"))
                .args([*mode, &direct, &url, &board, &personal]);
            passes(revoking(&mut client, &rig, &board));
        }
    }
}

#[test]
#[ignore = "needs python, old-mcp"]
fn a_session_of_the_mcp_sdk_1_survives_refusals() {
    an_mcp_session_survives_refusals("target/tools/old-mcp", &["1"]);
}

#[test]
#[ignore = "needs python"]
fn a_session_of_the_mcp_sdk_2_survives_refusals() {
    an_mcp_session_survives_refusals("target/tools/python", &["legacy", "auto"]);
}
