//! Choosing, reaching and losing the app.

use std::collections::BTreeSet;
use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde_json::{Value, json};

use crate::rig::{
    App, Engine, ORIGIN, Ran, Rig, eventually, free_port, in_parallel, project, scripted_app,
};

const OK: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";

#[test]
fn upstreams_are_chosen_by_route_or_host_and_a_dead_address_is_skipped() {
    let (rig, others) = (Rig::new(Engine::Sqlite), [App::start(), App::start()]);
    let config = format!(
        r#"server = {{ listen = "127.0.0.1:0", admin_listen = "127.0.0.1:0" }}
           upstreams.one = {{ url = "http://{}", preserve_host = false }}
           upstreams.many.url = ["http://{}", "http://127.0.0.1:{}", "http://{}"]
           routes = [{{ path = "/**", public = true, upstream = "one" }}, {{ path = "/many", public = true, upstream = "many" }}, {{ path = "/**", host = "many.example", public = true, upstream = "many" }}]"#,
        rig.app.address,
        others[0].address,
        free_port(),
        others[1].address
    );
    rig.write("tollgate.toml", config);
    let gateway = rig.serve();
    assert_eq!(gateway.request("GET /x").send().app_saw("host"), [rig.app.address.to_string()]);
    for _ in 0..6 {
        gateway.request("POST /many").body("x").send().is(200);
        gateway.request("GET /x").header("Host", "many.example").send().is(200);
    }
    assert!(
        rig.app.hits() == 1
            && others.iter().all(|app| app.hits() >= 4)
            && others[0].hits() + others[1].hits() == 12
    );
}

#[test]
#[ignore = "needs nss-wrapper"]
fn a_name_that_moves_or_stops_resolving_is_followed() {
    // No DNS query can hold so long a label, so the hosts file below is the only source.
    let (name, port) = ("a".repeat(64), free_port());
    let apps = [2, 3].map(|last| App::at(([127, 0, 0, last], port).into()));
    let mut rig = Rig::sqlite(&format!("upstreams.app.url = \"http://{name}:{port}\""));
    rig.env.extend([
        ("LD_PRELOAD", "libnss_wrapper.so".into()),
        ("NSS_WRAPPER_HOSTS", rig.path("hosts").display().to_string()),
    ]);
    // The file is read again only when its time, in whole seconds, has changed.
    let hosts = |text: String| {
        std::fs::write(rig.path("hosts"), text).unwrap();
        let time = std::time::UNIX_EPOCH + Duration::from_secs(rand::random::<u32>().into());
        std::fs::File::open(rig.path("hosts")).unwrap().set_modified(time).unwrap();
    };
    hosts(String::new());
    let gateway = rig.serve();
    gateway.request("GET /public/x").send().refused(502, "BAD_GATEWAY");
    for (app, last) in apps.iter().zip([2, 3]) {
        hosts(format!("127.0.0.{last} {name}\n"));
        eventually("the name is followed", || {
            gateway.request("GET /public/x").send().status == 200 && app.hits() > 0
        });
    }
    hosts(String::new());
    eventually("it is noticed", || {
        gateway.process.log().matches("an upstream's name does not resolve").count() == 2
    });
    gateway.request("GET /public/x").send().is(200);
    for change in ["", "http2 = false", "idle_timeout = \"1m\"", "connect_timeout = \"9s\""] {
        rig.configure(&format!("[upstreams.app]\nurl = \"http://{name}:{port}\"\n{change}"));
        gateway.reload();
        gateway.request("GET /public/x").send().is(200);
    }
    rig.configure(&format!(
        "upstreams = {{ app = \"-\", renamed.url = \"http://{name}:{port}\" }}"
    ));
    gateway.reload();
    gateway.request("GET /public/x").send().is(200);
}

/// Makes `slow.test` a name for loopback that takes 2.5 s to look up.
pub fn slow_down_lookups(rig: &mut Rig) {
    let (library, mut cc) = (rig.path("slow_lookup.so"), std::process::Command::new("cc"));
    cc.args(["-shared", "-fPIC", "-o"]).arg(&library).arg(project("tests/gateway/slow_lookup.c"));
    Ran::of(cc.arg("-ldl"), b"").ok();
    rig.env.push(("LD_PRELOAD", library.display().to_string()));
}

#[test]
#[ignore = "needs linux"]
fn a_slow_lookup_is_waited_for() {
    let mut rig = Rig::new(Engine::Sqlite);
    slow_down_lookups(&mut rig);
    rig.configure(&format!("upstreams.app.url = \"http://slow.test:{}\"", rig.app.address.port()));
    rig.serve().request("GET /public/x").send().is(200);
}

#[test]
fn every_address_is_tried() {
    let rig = Rig::new(Engine::Sqlite);
    let closed = format!("\"http://127.0.0.1:{}\",", free_port()).repeat(12);
    rig.configure(&format!("upstreams.app.url = [{closed} \"http://{}\"]", rig.app.address));
    rig.serve().request("GET /public/x").send().is(200);
}

#[test]
fn a_reload_keeps_connections_to_the_app() {
    let connections = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&connections);
    let app = scripted_app(move |mut connection| {
        counter.fetch_add(1, SeqCst);
        while connection.head().is_ok() {
            connection.write(OK);
        }
    });
    let app = app + "server.threads = 1\n";
    let rig = Rig::sqlite(&app);
    let gateway = rig.serve();
    let closed = format!("\"http://127.0.0.1:{}\"", free_port());
    let longer_list = app.replacen("= ", "= [", 1).replacen('\n', &format!(", {closed}]\n"), 1);
    for config in [&app, &app, &(app.clone() + "upstreams.app.assertion = true"), &longer_list] {
        rig.configure(config);
        gateway.reload();
        gateway.request("GET /public/x").send().is(200);
    }
    assert_eq!(connections.load(SeqCst), 1);
}

#[test]
fn an_app_that_closes_idle_connections_causes_no_502() {
    // The worst case: it closes just as the next request arrives.
    let app = scripted_app(|mut connection| {
        let mut idle_since = std::time::Instant::now();
        while connection.head().is_ok() && idle_since.elapsed() < Duration::from_millis(1990) {
            connection.write(OK);
            idle_since = std::time::Instant::now();
        }
    });
    let rig = Rig::sqlite(&(app + "server.threads = 1"));
    in_parallel(2, |index| {
        let gateway = rig.serve();
        for pause in [0, 2000, 2000] {
            std::thread::sleep(Duration::from_millis(pause));
            gateway.request(["GET /public/x", "POST /public/x"][index]).send().is(200);
        }
    });
}

#[test]
fn only_what_is_safe_to_repeat_is_retried() {
    let seen = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&seen);
    let app = scripted_app(move |mut connection| {
        while connection.head().is_ok_and(|head| {
            head.header("x-drop").is_none() || counter.fetch_add(1, SeqCst) == usize::MAX
        }) {
            connection.write(OK);
        }
    });
    let rig = Rig::sqlite(&(app + "server.threads = 1"));
    let (gateway, token) =
        (rig.serve(), rig.mint("--kind bat --board b1 --preset read_write --rate-limit 9/1h"));
    for (method, tries, remaining) in [("POST", 1, "8"), ("DELETE", 1, "7"), ("GET", 2, "6")] {
        gateway.request("GET /public/warm").send().is(200);
        let reply = gateway
            .request(&format!("{method} /boards/b1/meetings"))
            .bearer(&token)
            .header("X-Drop", "1")
            .send()
            .refused(502, "BAD_GATEWAY");
        assert_eq!(
            (seen.swap(0, SeqCst), reply.header("x-ratelimit-remaining")),
            (tries, Some(remaining)),
            "{method}"
        );
    }
}

#[test]
fn an_answer_loses_its_hop_by_hop_headers_and_keeps_its_faults_visible() {
    let app = scripted_app(|mut connection| {
        let answer = connection.head().unwrap().header("x-answer").unwrap().replace('|', "\r\n");
        connection.write(answer.as_bytes());
        if answer.contains("413") {
            std::thread::sleep(Duration::from_secs(5));
        }
    });
    let rig = Rig::sqlite(&app);
    let gateway = rig.serve();
    let answered = |answer: &str| gateway.request("PUT /public/x").header("X-Answer", answer);
    let reply = answered("HTTP/1.0 200 Fine|Connection: X-Hop|X-Hop: 1|Keep-Alive: timeout=1|Proxy-Authenticate: x|X-Kept: 1||until the end").send();
    assert_eq!(
        BTreeSet::from_iter(reply.headers.iter().map(|(name, _)| &**name)),
        ["connection", "date", "transfer-encoding", "x-kept", "x-request-id"].into()
    );
    assert_eq!((reply.header("connection"), &*reply.text()), (Some("keep-alive"), "until the end"));

    let mut hinted =
        answered("HTTP/1.1 103 Early Hints|Link: </a>||HTTP/1.1 204 No Content||").open();
    assert_eq!([hinted.head().unwrap().status, hinted.head().unwrap().status], [103, 204]);
    answered("HTTP/1.1 413 Too Large|Content-Length: 0||").body(vec![0; 3 << 20]).send().is(413);
    for broken in ["not HTTP||", "HTTP/1.1 200 OK|Content-Length: 1|Content-Length: 2||ab", ""] {
        answered(broken).send().refused(502, "BAD_GATEWAY");
    }
    for cut_short in [
        "HTTP/1.1 200 OK|Content-Length: 9||abc",
        "HTTP/1.1 200 OK|Transfer-Encoding: chunked||1|a|",
    ] {
        assert!(answered(cut_short).try_send().is_err());
    }
}

#[test]
fn a_client_that_leaves_frees_the_app() {
    let (done, freed) = std::sync::mpsc::channel();
    let app = scripted_app(move |mut connection| {
        done.send(connection.head().is_ok())
            .and_then(|()| done.send(connection.0.read(&mut [0]).is_ok()))
            .unwrap()
    });
    let rig = Rig::sqlite(&app);
    let gateway = rig.serve();
    let client = gateway.request("GET /public/x").open();
    freed.recv_timeout(Duration::from_secs(30)).unwrap();
    drop(client);
    freed.recv_timeout(Duration::from_secs(30)).unwrap();
}

#[test]
fn an_assertion_is_signed_for_its_upstream_and_reused_while_fresh() {
    let rig = Rig::sqlite("upstreams.app.assertion = true");
    let (gateway, other, token) =
        (rig.serve(), rig.serve(), rig.mint("--kind pat --user member --scope boards:read"));
    let assertion = |board: &str| {
        gateway
            .call(&format!("GET /boards/{board}"), &token)
            .app_saw("x-tollgate-assertion")
            .remove(0)
    };
    let first = assertion("b1");
    let keys = other.request("GET /_tollgate/jwks.json").send().is(200).json();
    assert_eq!(json!(jsonwebtoken::decode_header(&first).unwrap().kid), keys["keys"][0]["kid"]);
    let (key, mut rules) = (
        DecodingKey::from_jwk(&serde_json::from_value(keys["keys"][0].clone()).unwrap()).unwrap(),
        Validation::new(Algorithm::EdDSA),
    );
    rules.set_audience(&["app"]);
    let claims = jsonwebtoken::decode::<Value>(&first, &key, &rules).unwrap().claims;
    let issued = claims["iat"].as_u64().unwrap();
    assert_eq!(
        claims,
        json!({ "iss": ORIGIN, "aud": "app", "sub": "member", "iat": issued, "exp": issued + 60, "authType": "api_token", "tokenId": token.id, "userId": "member",
                "email": "member@example.com", "scope": "boards:read", "boardId": "b1", "organizationId": "o1" })
    );
    eventually("a second has passed", || crate::rig::unix_time() > issued);
    assert!(assertion("b1") == first && assertion("b2") != first);
    assert!(gateway.call("GET /public/x", &token).app_saw("x-tollgate-assertion").is_empty());
}

#[test]
fn an_app_that_never_finishes_its_handshake_gives_504() {
    let silent = scripted_app(|mut connection| drop(connection.0.read_to_end(&mut Vec::new())));
    let keys = "upstreams.app.connect_timeout = \"200ms\"\nupstreams.app.ca_file = \"ca.pem\"";
    let rig =
        Rig::empty(Rig::store_for(Engine::Sqlite), &(silent.replace("http:", "https:") + keys));
    rig.write("ca.pem", crate::tls::Authority::new().pem());
    rig.serve().request("GET /public/x").send().refused(504, "GATEWAY_TIMEOUT");
}
