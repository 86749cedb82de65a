//! Taking access away ends the requests that depended on it, and no others.

use std::io::Read;

use futures_util::{SinkExt, StreamExt};
use serde_json::json;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;

use crate::rig::{Engine, Gateway, OpenTransaction, Proxy, RUNTIME, Rig, eventually, jwt};

on_both_engines_and_proxies!(each_way_of_losing_access_ends_its_idle_stream);
on_both_engines_and_proxies!(a_revocation_ends_every_kind_of_request);

pub type Socket =
    tokio_tungstenite::WebSocketStream<tokio_tungstenite::MaybeTlsStream<tokio::net::TcpStream>>;

pub async fn websocket(gateway: &Gateway, bearer: &str) -> Socket {
    let mut request =
        format!("ws://{}/boards/b1/meetings/live", gateway.address).into_client_request().unwrap();
    request.headers_mut().insert("authorization", format!("Bearer {bearer}").parse().unwrap());
    tokio_tungstenite::connect_async(request).await.unwrap().0
}

pub async fn echoes(socket: &mut Socket, message: Message) -> bool {
    socket.send(message.clone()).await.is_ok()
        && socket.next().await.is_some_and(|echo| echo.is_ok_and(|echo| echo == message))
}

fn each_way_of_losing_access_ends_its_idle_stream(engine: Engine, proxy: Proxy) {
    let rig = Rig::new(engine);
    let (gateway, other) = (rig.serve_by(proxy), rig.serve());
    let open = |board: &str, bearer: &str| {
        gateway.request(&format!("GET /boards/{board}")).bearer(bearer).stream()
    };
    let mut bystander = open("b1", &rig.board_token("b1"));
    let mut expiring = open("b1", &rig.mint("--kind bat --board b1 --expires 5s"));
    let (revoked, maker) = (rig.board_token("b1"), rig.personal_token("owner"));
    let losses: [(_, &dyn Fn()); 6] = [
        (open("b1", &revoked), &|| rig.revoke(&revoked)),
        (open("b1", &gateway.embed(&maker, "b1")), &|| rig.revoke(&maker)),
        (open("b1", &jwt("member")), &|| {
            drop(other.put("/v1/users/member", json!({ "status": "suspended" })))
        }),
        (open("b1", &rig.personal_token("viewer")), &|| {
            other.delete("/v1/boards/b1/members/viewer")
        }),
        (open("b2", &jwt("owner")), &|| {
            drop(
                other
                    .put("/v1/boards/b2", json!({ "organization": "o1", "billing": "restricted" })),
            )
        }),
        (open("b3", &rig.board_token("b3")), &|| other.delete("/v1/boards/b3")),
    ];
    for (mut stream, take_away) in losses {
        rig.app.nudge();
        stream.chunk().unwrap();
        take_away();
        stream.is_cut();
    }
    expiring.is_cut();
    rig.app.nudge();
    (0..7).for_each(|_| assert!(!bystander.chunk().unwrap().is_empty()));
    eventually("they are counted", || {
        gateway.metric(r#"tollgate_requests_total{outcome="ended""#) == 7.0
    });
}

fn a_revocation_ends_every_kind_of_request(engine: Engine, proxy: Proxy) {
    let rig = Rig::new(engine);
    let (gateway, token) = (rig.serve_by(proxy), rig.board_token("b1"));
    let request = |line| gateway.request(line).bearer(&token);
    let mut socket = RUNTIME.block_on(websocket(&gateway, &token));
    assert!(RUNTIME.block_on(echoes(&mut socket, "before".into())));
    let mut waiting = request("GET /boards/b1").header("X-App", "hold").open();
    let mut uploading = request("PUT /boards/b1").header("Content-Length", "100").open();
    let [mut unread, mut flowing] =
        [(); 2].map(|()| request("GET /boards/b1").header("X-App", "mebibytes 1000000").open());
    eventually("the app has them all", || rig.app.hits() == 5);
    std::thread::scope(|scope| {
        scope.spawn(|| flowing.head().map(|_| flowing.is_cut()));
        rig.revoke(&token);
    });
    if proxy == Proxy::Serve {
        waiting.reply().unwrap().refused(401, "INVALID_API_TOKEN");
        uploading.reply().unwrap().is(401);
    } else {
        // Pingora holds the connection, so it can only be closed.
        waiting.is_cut();
        uploading.is_cut();
    }
    eventually("all are ended", || {
        gateway.metric(r#"tollgate_requests_total{outcome="ended""#) == 5.0
    });
    assert!(!RUNTIME.block_on(echoes(&mut socket, "after".into())));
    assert!(unread.0.read_to_end(&mut Vec::new()).is_ok());
}

#[test]
fn a_call_to_our_own_endpoints_is_judged_again_after_its_body() {
    let rig = Rig::new(Engine::Sqlite);
    let gateway = rig.serve();
    let held_back = |user| {
        let request = gateway.request("GET /_tollgate/v1/boards/b1/tokens").bearer(&jwt(user));
        let mut call =
            request.header("Content-Length", "1").header("Expect", "100-continue").open();
        call.head().unwrap().is(100);
        call
    };
    let (mut deleted, mut removed) = (held_back("member"), held_back("viewer"));
    gateway.delete("/v1/users/member");
    deleted.reply().unwrap().refused(403, "ACCOUNT_INACTIVE");
    gateway.delete("/v1/boards/b1/members/viewer");
    removed.write(b" ");
    removed.reply().unwrap().is(404);
}

#[test]
#[ignore = "needs postgres"]
fn a_request_that_waited_for_the_store_is_judged_again() {
    let rig = Rig::new(Engine::Postgres);
    let (gateway, token) = (rig.serve(), rig.personal_token("member"));
    let slow = OpenTransaction::with(&rig.store_url, "LOCK TABLE tollgate_boards");
    let mut forwarded = gateway.request("PUT /boards/b1").bearer(&token).open();
    let mut listed =
        gateway.request("GET /_tollgate/v1/boards/b1/tokens").bearer(&jwt("member")).open();
    let waiting =
        "SELECT mode FROM pg_locks WHERE NOT granted AND relation = 'tollgate_boards'::regclass";
    eventually("both wait", || rig.sql(waiting).len() == 2);
    gateway.put("/v1/users/member", json!({ "status": "suspended" }));
    drop(slow);
    forwarded.reply().unwrap().refused(403, "ACCOUNT_SUSPENDED");
    listed.reply().unwrap().refused(403, "ACCOUNT_SUSPENDED");
    assert_eq!(rig.app.hits(), 0);
}
