//! Where the app really is: under a prefix, at a base path, or on a Unix socket.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixListener;

use crate::rig::{ORIGIN, Rig, does_not_load};

fn mounted() -> Rig {
    let rig = Rig::sqlite("");
    rig.write("tollgate.toml", format!(
        r#"server = {{ listen = "127.0.0.1:0", admin_listen = "127.0.0.1:0", public_url = "{ORIGIN}" }}
        upstreams.app = {{ url = "http://{0}", preserve_host = false }}
        upstreams.based.url = "http://{0}/inner/"
        routes = [
            {{ path = "/api/**", upstream = "app", strip_prefix = "/api", public = true, lenient = true }},
            {{ path = "/admin/**", upstream = "app", read = "admin:read" }},
            {{ path = "/inner/secret/**", upstream = "app", read = "admin:read" }},
            {{ path = "/**", host = "based.example", upstream = "based", public = true }},
        ]"#,
        rig.app.address
    ));
    rig
}

#[test]
fn a_prefix_comes_off_and_a_base_goes_on_but_neither_opens_a_side_door() {
    let rig = mounted();
    let gateway = rig.serve();
    let get = |host: &str, target: &str| {
        gateway
            .request(&format!("GET {target}"))
            .header("Host", host)
            .header("X-Forwarded-Prefix", "/forged")
            .send()
    };
    for (target, seen) in [
        ("/api/items?a=/api", "/items?a=/api"),
        ("/api", "/"),
        ("/api/", "/"),
        ("/%61pi/a//b", "/a//b"),
    ] {
        let reply = get("gate.example", target);
        assert_eq!(
            (reply.app_saw("x-forwarded-prefix"), reply.json()["target"].as_str()),
            (vec!["/api".into()], Some(seen))
        );
    }
    assert_eq!(get("based.example", "/a?b").json()["target"], "/inner/a?b");
    for target in [
        "/api/admin",
        "/api/ADMIN/x",
        "/api/admin;x/y",
        "/api//admin",
        "/api/%2Fadmin",
        "/api//host/x",
    ] {
        assert_eq!(get("gate.example", target).status, 400, "{target}");
    }
    get("based.example", "/secret/x").is(400);
    does_not_load(
        r#"routes = [{ path = "/apis/**", strip_prefix = "/api", public = true }]"#,
        "does not start with its strip_prefix",
    );
    does_not_load(r#"upstreams.app.url = ["http://a/x", "http://b/y"]"#, "the same path");
}

#[test]
fn webdav_references_are_mounted_like_the_path() {
    let rig = mounted();
    let gateway = rig.serve();
    let copy = |to: &str| {
        let request = gateway.request("COPY /api/a").header("Host", "gate.example");
        request.header("Destination", to).header("If", "</api/a> (<urn:x>)").send()
    };
    let reply = copy("https://gate.example/api/b");
    assert_eq!(
        [reply.app_saw("destination"), reply.app_saw("if")],
        [["https://gate.example/b"], ["</a> (<urn:x>)"]]
    );
    copy("/api/admin/b").is(400);
}

#[test]
fn a_location_that_names_the_app_is_mapped_back() {
    let rig = mounted();
    let (gateway, inner) = (rig.serve(), rig.app.address);
    for (host, answered, public) in [
        (
            "gate.example",
            &*format!("http://{inner}/login?a=1#b"),
            "https://gate.example/api/login?a=1#b",
        ),
        ("gate.example", &format!("//{inner}"), "https://gate.example/api"),
        ("gate.example", "/login", "/api/login"),
        ("gate.example", "/api/login", "/api/login"),
        ("gate.example", "next", "next"),
        ("gate.example", "/café", "/api/caf%C3%A9"),
        ("gate.example", "https://other.example/login", "https://other.example/login"),
        ("based.example", &format!("http://{inner}/inner/a"), "http://based.example/a"),
        ("based.example", "http://based.example/inner?a", "http://based.example/?a"),
        ("based.example", "/inner//other.example", "/inner//other.example"),
    ] {
        let request = gateway.request("GET /api/x").header("Host", host);
        assert_eq!(
            request
                .header("X-Answer-With", &format!("Location: {answered}"))
                .send()
                .header("location"),
            Some(public)
        );
    }
}

#[test]
fn an_app_may_listen_on_a_unix_socket() {
    let rig = Rig::sqlite("upstreams.app.url = \"unix:app.sock\"");
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    gateway.call("GET /boards/b1", &token).is(502);
    let listener = UnixListener::bind(rig.path("app.sock")).unwrap();
    // It takes one connection, so the second request shows that the first was kept.
    std::thread::spawn(move || {
        let (mut socket, _) = listener.accept().unwrap();
        for _ in BufReader::new(socket.try_clone().unwrap())
            .lines()
            .map_while(Result::ok)
            .filter(String::is_empty)
        {
            socket.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\nunix").unwrap();
        }
    });
    let mut connection = crate::rig::Connection::to(gateway.address).unwrap();
    for _ in 0..2 {
        connection
            .ask(&gateway.request("GET /boards/b1").bearer(&token))
            .unwrap()
            .is(200)
            .says("unix");
    }
}
