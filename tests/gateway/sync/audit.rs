//! Directory changes in the audit log.

use serde_json::{Value, json};

use crate::rig::{Engine, Rig, jwt};

on_both_engines!(each_change_of_access_is_listed_only_when_asked_for);

/// Each event as one line, oldest first.
fn lines(list: &Value) -> Vec<String> {
    let line = |event: &Value| {
        let keys = [
            "/action",
            "/source",
            "/userId",
            "/boardId",
            "/organizationId",
            "/details/from",
            "/details/to",
        ];
        Vec::from_iter(keys.iter().filter_map(|key| event.pointer(key)?.as_str())).join(" ")
    };
    list["data"].as_array().unwrap().iter().rev().map(line).collect()
}

fn each_change_of_access_is_listed_only_when_asked_for(engine: Engine) {
    let rig = Rig::new(engine);
    let gateway = rig.serve();
    let list =
        |query: &str| gateway.operator(&format!("GET /v1/audit?{query}")).send().is(200).json();
    let at_first = lines(&list("all=true")).len();

    rig.personal_token("viewer");
    rig.apply(r#"users = [{ id = "viewer", role = "admin", status = "suspended" }, { id = "member", name = "M" }]"#);
    for role in ["viewer", "viewer", "owner"] {
        gateway.put("/v1/boards/b2/members/outsider", json!({ "role": role }));
    }
    gateway.put(
        "/v1/boards/b1",
        json!({ "organization": "o2", "visibility": "public", "billing": "read_only" }),
    );
    for path in ["organizations/o1/members/member", "users/viewer", "boards/b2", "organizations/o2"]
    {
        (0..2).for_each(|_| gateway.delete(&format!("/v1/{path}")));
    }

    let all = list("all=true");
    assert_eq!(
        lines(&all)[at_first..],
        [
            "token.created viewer",
            "user.status_changed apply viewer active suspended",
            "user.role_changed apply viewer member admin",
            "member.added api outsider b2 o1 viewer",
            "member.role_changed api outsider b2 o1 viewer owner",
            "board.left_organization api b1 o1",
            "board.joined_organization api b1 o2",
            "board.visibility_changed api b1 o2 private public",
            "board.billing_changed api b1 o2 active read_only",
            "member.removed api member o1 member",
            "user.deleted api viewer",
            "token.revoked viewer",
            "board.deleted api b2 o1",
            "organization.deleted api o2",
        ]
    );
    assert_eq!(lines(&list("")), ["token.created viewer", "token.revoked viewer"]);
    assert_eq!(rig.run("audit --json").json(), list("all=false"));
    assert_eq!(rig.run("audit --all --json").json(), all);
    assert!(rig.run("audit --all --user viewer").ok().contains("from=active to=suspended"));
    gateway.operator("GET /v1/audit?all=perhaps").send().is(400);

    for (filter, limit) in [("", 1), ("", 3), ("&userId=viewer", 2), ("&boardId=b2", 2)] {
        let (mut paged, mut cursor) = (Vec::new(), Some(String::new()));
        while let Some(after) = cursor {
            let page = list(&format!("all=true{filter}&limit={limit}&cursor={after}"));
            paged.extend(page["data"].as_array().unwrap().clone());
            cursor = page["nextCursor"].as_str().map(Into::into);
        }
        assert_eq!(json!(paged), list(&format!("all=true{filter}"))["data"]);
    }
    assert_eq!(lines(&list("all=true&boardId=b2")).len(), 4);

    let of_o1 = |query: &str, user| {
        gateway.call(&format!("GET /_tollgate/v1/organizations/o1/audit{query}"), &jwt(user))
    };
    assert_eq!(of_o1("", "owner").is(200).json()["data"], json!([]));
    let theirs = lines(&of_o1("?all=true", "owner").is(200).json());
    assert_eq!(theirs, Vec::from_iter(lines(&all).into_iter().filter(|line| line.contains(" o1"))));
    of_o1("?all=true", "outsider").is(404);
}
