//! Each error's body and headers are a promise.

use serde_json::json;

use crate::rig::{Rig, free_port, jwt};

#[test]
fn error_bodies_stay_as_they_are() {
    let down = format!("upstreams.app.url = \"http://127.0.0.1:{}\"", free_port());
    let rig = Rig::sqlite(&format!(
        "{down}\nroutes = [{{ path = \"/long\", read = \"ReadOrganizationSettings\" }}]"
    ));
    rig.apply(r#"users = [{ id = "suspended", status = "suspended" }, { id = "inactive", status = "inactive" }]"#);
    let (gateway, owner, board) = (rig.serve(), jwt("owner"), rig.mint("--kind bat --board b1"));
    let spent = rig.mint("--kind bat --board b1 --rate-limit 1/1d");
    let replies = [
        gateway.call("GET /a/../b", &board),
        gateway.request("GET /me").send(),
        gateway.request("GET /me").header("Authorization", "Basic eDp5").send(),
        gateway.call("GET /me", "two words"),
        gateway.call("GET /me", "wrong"),
        gateway.call("GET /boards/b1", &rig.mint("--kind bat --board b1 --allow 192.0.2.1")),
        gateway.call("GET /me", &jwt("suspended")),
        gateway.call("GET /me", &jwt("inactive")),
        gateway.call("GET /boards/b1", &spent),
        gateway.call("GET /boards/b1", &spent),
        gateway.call("GET /boards/b2", &board),
        gateway.call("GET /me", &board),
        gateway.call("PUT /me", &owner),
        gateway.call("GET /long", &owner),
        gateway.call("GET /boards/unpaid", &owner),
        gateway.call("GET /_tollgate/v1/tokens", &board),
        gateway.call("PUT /_tollgate/v1/tokens", &owner),
        gateway.post("/_tollgate/v1/tokens", &owner, json!({ "name": 1 })),
    ];
    let told = replies.map(|reply| {
        let body = reply.text().replace(reply.header("x-request-id").unwrap(), "ID");
        format!(
            "{} {body}\n    {:?}",
            reply.status,
            ["content-type", "www-authenticate", "allow"]
                .map(|name| reply.header(name).unwrap_or("-"))
        )
    });
    insta::assert_snapshot!(told.join("\n"));
}
