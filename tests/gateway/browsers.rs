//! CORS, and embedding in a real browser.

use crate::real_apps::{passes, peer};
use crate::rig::{Rig, free_port, jwt};

const FRIEND: &str = "https://friend.example";

/// For a browser, which must find the gateway where its public URL says.
pub fn at_its_own_address() -> String {
    format!("server = {{ listen = \"127.0.0.1:{}\", public_url = \"-\" }}\n", free_port())
}

#[test]
fn a_preflight_is_answered_before_authentication() {
    let rig = Rig::sqlite(
        r#"cors = { origins = ["https://Friend.example/"], credentials = true, max_age = "1h" }"#,
    );
    let gateway = rig.serve();
    let options = |origin| gateway.request("OPTIONS /boards/b1").header("Origin", origin);
    let reply = options(FRIEND)
        .header("Access-Control-Request-Method", "PUT")
        .header("Access-Control-Request-Headers", "authorization")
        .send()
        .is(204);
    let allowed =
        ["allow-origin", "allow-methods", "allow-headers", "allow-credentials", "max-age"]
            .map(|name| reply.all(&format!("access-control-{name}")));
    assert_eq!(allowed, [[FRIEND], ["PUT"], ["authorization"], ["true"], ["3600"]]);
    let refused = options("https://evil.example")
        .header("Access-Control-Request-Method", "PUT")
        .send()
        .is(403);
    assert_eq!(refused.header("access-control-allow-origin"), None);
    options(FRIEND).send().is(401);
    assert_eq!(rig.app.hits(), 0);
}

#[test]
fn every_answer_has_one_set_of_cors_headers() {
    let cors = format!("cors.origins = [{FRIEND:?}]\n");
    let (rig, broken) = (
        Rig::sqlite(&cors),
        Rig::sqlite(&format!("{cors}upstreams.app.url = \"http://127.0.0.1:{}\"", free_port())),
    );
    let (gateway, token) = (rig.serve(), rig.mint("--kind bat --board b1 --rate-limit 2/1h"));
    let request = |line| {
        gateway
            .request(line)
            .header("X-Answer-With", "Access-Control-Allow-Origin: *")
            .header("X-Answer-With", "Vary: Accept")
    };
    let replies = [
        request("GET /boards/b1").header("Origin", FRIEND).bearer(&token).send().is(200),
        request("PUT /boards/b1").header("Origin", FRIEND).bearer(&token).send().is(403),
        request("GET /boards/b1").header("Origin", FRIEND).bearer(&token).send().is(429),
        request("GET /boards/b1").header("Origin", FRIEND).send().is(401),
        request("GET /me")
            .header("Cookie", &"a".repeat(70_000))
            .header("Origin", FRIEND)
            .send()
            .is(431),
        request("GET /a b").header("Origin", FRIEND).send().is(400),
        broken.serve().request("GET /public/x").header("Origin", FRIEND).send().is(502),
    ];
    for reply in &replies {
        assert_eq!(reply.all("access-control-allow-origin"), [FRIEND]);
        assert!(
            reply.header("vary").unwrap().ends_with("Origin")
                && reply
                    .header("access-control-expose-headers")
                    .unwrap()
                    .contains("X-RateLimit-Remaining")
        );
    }
    let stranger = request("GET /public/x").header("Origin", "https://evil.example").send();
    assert_eq!(
        (stranger.header("access-control-allow-origin"), stranger.all("vary")),
        (None, vec!["Accept, Origin"])
    );
}

#[test]
#[ignore = "needs node, chromium"]
fn two_boards_load_in_cross_site_frames_with_third_party_cookies_blocked() {
    let port = free_port();
    let partner = format!("[\"http://localhost:{port}\"]");
    let rig = Rig::sqlite(&format!(
        "{}cors.origins = {partner}\nembed.frame_ancestors = {partner}",
        at_its_own_address()
    ));
    let gateway = rig.serve();
    let [first, second] = ["b1", "b2"].map(|board| {
        format!("{}/embed?token={}", gateway.url(), &*gateway.embed(&jwt("owner"), board))
    });
    passes(&mut peer(
        "embedding.mjs",
        &[&port.to_string(), &gateway.url(), &rig.board_token("b1"), &first, &second],
    ));
}
