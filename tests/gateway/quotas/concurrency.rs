//! `concurrent`.

use super::{BOARD, remaining, with_quota};
use crate::rig::{Proxy, Rig, eventually, free_port, in_parallel};

on_both_proxies!(a_slot_is_freed_however_its_request_ends);

fn a_slot_is_freed_however_its_request_ends(proxy: Proxy) {
    let rig = Rig::sqlite("rate_limit = { concurrent = 1, default = '1000/1h' }");
    let (gateway, token) = (rig.serve_by(proxy), with_quota(&rig, "1000/total"));
    let mut held = gateway.request(BOARD).bearer(&token).header("X-App", "hold").open();
    eventually("the app has it", || rig.app.hits() == 1);
    let refused = gateway.call(BOARD, &token).refused(429, "TOO_MANY_CONCURRENT");
    assert_eq!(refused.header("retry-after"), Some("1"));
    gateway.call(BOARD, &rig.board_token("b1")).is(200);
    rig.app.nudge();
    held.reply().unwrap().is(200);
    let next = gateway.call(BOARD, &token).is(200);
    assert_eq!(next.header("x-ratelimit-remaining"), Some("998"));
    assert_eq!(remaining(next), 998);

    gateway.call("GET /boards/b2", &token).is(404);
    let stream = gateway.request(BOARD).bearer(&token).stream();
    gateway.call(BOARD, &token).is(429);
    gateway.call("GET /api/v1/whoami", &token).is(200);
    drop(stream);
    eventually("the client's leaving frees it", || {
        rig.app.nudge();
        gateway.call(BOARD, &token).status == 200
    });

    let mut stream = gateway.request(BOARD).bearer(&token).stream();
    let rotated =
        crate::rig::Token::of(&rig.run(&format!("token rotate {} --json", token.id)).json());
    stream.is_cut();
    gateway.call(BOARD, &rotated).is(200);
}

#[test]
fn a_route_has_a_cap_of_its_own_and_a_failed_request_frees_its_slot() {
    let routes = "routes = [{ path = '/export', read = 'profile:read', concurrent = 2 }]";
    let rig = Rig::sqlite(routes);
    let (gateway, token) = (rig.serve(), rig.personal_token("member"));
    let streams = [(); 2].map(|()| gateway.request("GET /export").bearer(&token).stream());
    gateway.call("GET /export", &token).refused(429, "TOO_MANY_CONCURRENT").says("on this route");
    gateway.call("GET /me", &token).is(200);
    gateway.comes_to_count(r#"tollgate_requests_total{outcome="too_many_concurrent""#, 1.0);
    drop(streams);

    let other = rig.personal_token("owner");
    rig.configure(&format!("{routes}\nupstreams.app.url = 'http://127.0.0.1:{}'", free_port()));
    gateway.reload();
    in_parallel(2, |_| (0..20).for_each(|_| drop(gateway.call("GET /export", &other).is(502))));
}
