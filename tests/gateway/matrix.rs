//! Each kind of credential against each kind of route and each management endpoint.

use serde_json::{Value, json};

use crate::oauth::exchange::{entries, github};
use crate::rig::oauth::CLIENTS;
use crate::rig::{Engine, ORIGIN, Provider, Proxy, Rig, jwt};

on_both_engines_and_proxies!(every_credential_meets_every_endpoint);

/// All belong to `owner`, who is also an account admin here, and are as wide as they can be.
const TABLE: &str = "
                                                       none  pat  bat  eat  chosen  svc  operator  jwt  embed  imported  grant  on_b1  workload  session
GET /public/x                                           200  200  200  200  200     200  200       200  200    200       200    200    200       200
GET /mixed/x                                            200  200  403  403  403     200  200       200  403    200       200    403    403       200
GET /me                                                 401  200  403  403  403     200  200       200  403    200       200    403    403       401
GET /boards/b1                                          401  200  200  200  404     404  200       200  200    200       200    200    200       401
GET /boards/b2                                          401  200  404  200  200     404  200       200  404    200       200    404    404       401
GET /boards/b3                                          401  404  404  404  404     404  200       404  404    404       404    404    404       401
GET /boards/missing                                     401  404  404  404  404     404  200       404  404    404       404    404    404       401
GET /boards/unpaid                                      401  403  404  403  404     404  403       403  404    403       403    404    404       401
POST /boards/b1/documents                               401  200  200  200  404     404  200       200  403    200       200    200    200       401
DELETE /boards/b1                                       401  200  403  200  404     404  200       200  403    200       200    403    403       401
GET /orgs/o1                                            401  200  403  200  200     404  200       200  403    200       200    403    403       401
GET /orgs/o2                                            401  404  403  404  404     404  200       404  403    404       404    403    403       401
DELETE /orgs/o1                                         401  200  403  403  403     404  403       200  403    200       200    403    403       401
GET /orgs/o1/boards/b1                                  401  200  200  200  404     404  200       200  200    200       200    200    200       401
GET /orgs/o2/boards/b1                                  401  404  404  404  404     404  404       404  404    404       404    404    404       401
GET /nowhere                                            401  404  404  404  404     404  404       404  404    404       404    404    404       401
GET /api/v1/whoami                                      401  200  200  200  200     200  200       200  200    200       200    200    200       401
GET /_tollgate/openapi.json                             200  200  200  200  200     200  200       200  200    200       200    200    200       200
GET /_tollgate/nothing                                  401  404  404  404  404     404  404       404  404    404       403    403    403       404
GET /_tollgate/v1/tokens                                401  403  403  403  403     403  403       200  403    403       403    403    403       200
POST /_tollgate/v1/tokens                               401  403  403  403  403     403  403       201  403    403       403    403    403       201
POST /_tollgate/v1/tokens/ID/rotate                     401  403  403  403  403     403  403       201  403    403       403    403    403       201
DELETE /_tollgate/v1/tokens/ID                          401  403  403  403  403     403  403       204  403    403       403    403    403       204
GET /_tollgate/v1/boards/b1/tokens                      401  403  403  403  403     403  403       200  403    403       403    403    403       200
POST /_tollgate/v1/boards/b1/tokens                     401  403  403  403  403     403  403       201  403    403       403    403    403       201
POST /_tollgate/v1/boards/b1/tokens/ID/rotate           401  403  403  403  403     403  403       201  403    403       403    403    403       201
DELETE /_tollgate/v1/boards/b1/tokens/ID                401  403  403  403  403     403  403       204  403    403       403    403    403       204
GET /_tollgate/v1/organizations/o1/tokens               401  403  403  403  403     403  403       200  403    403       403    403    403       200
POST /_tollgate/v1/organizations/o1/tokens              401  403  403  403  403     403  403       201  403    403       403    403    403       201
POST /_tollgate/v1/organizations/o1/tokens/ID/rotate    401  403  403  403  403     403  403       201  403    403       403    403    403       201
DELETE /_tollgate/v1/organizations/o1/tokens/ID         401  403  403  403  403     403  403       204  403    403       403    403    403       204
GET /_tollgate/v1/organizations/o1/audit                401  403  403  403  403     403  403       200  403    403       403    403    403       200
GET /v1/api-tokens                                      401  403  403  403  403     403  403       200  403    403       403    403    403       401
POST /v1/api-tokens                                     401  403  403  403  403     403  403       201  403    403       403    403    403       401
GET /v1/api-tokens/ID                                   401  403  403  403  403     403  403       200  403    403       403    403    403       401
DELETE /v1/api-tokens/ID                                401  403  403  403  403     403  403       204  403    403       403    403    403       401
POST /api/embed/sessions                                401  201  403  201  403     403  403       201  403    201       403    403    403       401
DELETE /api/embed/sessions/ID                           401  404  404  404  404     404  404       204  403    404       403    403    403       401
";

fn every_credential_meets_every_endpoint(engine: Engine, proxy: Proxy) {
    let provider = Provider::start();
    let trust = entries(&provider).replace(
        r#"["meetings:read", "meetings:write"]"#,
        r#"["boards:read", "boards:write", "documents:write"]"#,
    );
    let imports = "imports.old.pattern = 'k[0-9]{30}'";
    let rig = Rig::with(
        engine,
        &format!("{CLIENTS}{imports}\n{trust}\n{}", provider.sign_in_settings("require = false")),
    );
    rig.apply(r#"users = [{ id = "owner", role = "admin" }]"#);
    let (gateway, person) = (rig.serve_by(proxy), jwt("owner"));
    let mint = |collection: &str, boards: Value| {
        gateway
            .mint(
                &format!("/_tollgate/v1{collection}/tokens"),
                &person,
                json!({ "name": "x", "preset": "full_access", "boardIds": boards }),
            )
            .secret
    };
    let service = json!({ "name": "x", "expiry": "2099-01-01T00:00:00Z", "permissions": ["profile:read", "boards:read", "enterprise.view", "embed:write"] });
    let key = format!("k{}", "7".repeat(30));
    rig.write("keys.csv", format!("key,user\n{key},owner"));
    rig.run("token import keys.csv --format old --preset full_access").ok();
    let scopes = "profile:read boards:read boards:write documents:write enterprise.view enterprise.delete embed:write";
    let ticked = format!("scope={}", scopes.replace(' ', "&scope="));
    let grant = |boards: &str| {
        gateway.grant("owner", &[("scope", scopes)], &format!("{ticked}{boards}")).access
    };
    let signed_in =
        provider.callback(&gateway, "/_tollgate/console", json!({ "sub": "owner" })).send();
    let credentials = [
        String::new(),
        mint("", Value::Null),
        mint("/boards/b1", Value::Null),
        mint("/organizations/o1", Value::Null),
        mint("/organizations/o1", json!(["b2"])),
        gateway.mint("/v1/api-tokens", &person, service.clone()).secret,
        rig.mint("--kind service --preset full_access").secret,
        person.clone(),
        gateway.embed(&person, "b1").secret,
        key,
        grant(""),
        grant("&board=b1"),
        gateway.exchange("deploy", &github(&provider, json!({})), &[]).tokens().access,
        signed_in.cookie().into(),
    ];
    let mut rows = TABLE.trim().lines().map(|row| Vec::from_iter(row.split_whitespace()));
    let names = rows.next().unwrap();
    // The id that was last made. The session has its own, or it would meet the JWT's rotations.
    let mut last_ids = [String::new(), String::new()];
    for row in rows {
        let body = match row[1] {
            "/v1/api-tokens" => service.clone(),
            "/api/embed/sessions" => {
                json!({ "boardId": "b1", "userId": "u", "email": "u@example.com" })
            }
            path if path.ends_with("/tokens") => json!({ "name": "x", "preset": "read" }),
            _ => json!({}),
        };
        let mut made = last_ids.clone();
        for ((credential, name), status) in credentials.iter().zip(&names).zip(&row[2..]) {
            let whose = usize::from(*name == "session" && row[1].starts_with("/_tollgate/"));
            let request = gateway
                .request(&format!("{} {}", row[0], row[1].replace("ID", &last_ids[whose])))
                .json(&body);
            let request = request.header("Host", "gate.example");
            let reply = match *name {
                "none" => request.send(),
                "session" => request.header("Cookie", credential).header("Origin", ORIGIN).send(),
                _ => request.bearer(credential).send(),
            };
            assert_eq!(
                reply.status.to_string(),
                *status,
                "{name} on {} {}: {}",
                row[0],
                row[1],
                reply.text()
            );
            if reply.status == 201 && *name != "imported" {
                made[whose] = reply
                    .json()
                    .pointer("/session/id")
                    .unwrap_or(&reply.json()["id"])
                    .as_str()
                    .unwrap()
                    .into();
            }
        }
        last_ids = made;
    }
}
