//! The command line.

use std::process::Command;

use serde_json::{Value, json};

use crate::rig::{Engine, Process, Ran, Rig, Token};

on_both_engines!(tokens_are_created_listed_revoked_and_audited);

fn tokens_are_created_listed_revoked_and_audited(engine: Engine) {
    let rig = Rig::new(engine);
    let secret = rig.run("token create --kind bat --board b1 --name plain").ok();
    let (body, checksum) = secret.trim_end().split_at(45);
    assert!(
        body.starts_with("tg_bat_") && body[7..].bytes().all(|byte| byte.is_ascii_alphanumeric())
    );
    assert_eq!(checksum, crate::rig::checksum(body));

    let mut create = rig.command("--json token create --kind pat --user member --scope boards:read --allow 10.0.0.1 --allow ::1/128 --rate-limit 60/1m --name");
    let mut record = Ran::of(create.arg("漢字 \u{1b}[2J"), b"").json();
    let token = Token::of(&record);
    let millis = |key: &str| {
        record[key].as_str().unwrap().parse::<jiff::Timestamp>().unwrap().as_millisecond()
    };
    assert_eq!(millis("expiresAt") - millis("createdAt"), 90 * 86_400_000);
    record.as_object_mut().unwrap().remove("token");
    assert_eq!(rig.listed("--user member"), [record.clone()]);
    record
        .as_object_mut()
        .unwrap()
        .retain(|key, _| !["id", "expiresAt", "createdAt"].contains(&&**key));
    assert_eq!(
        record,
        json!({ "kind": "pat", "name": "漢字 \u{1b}[2J", "hint": format!("tg_pat_...{}", &token[47..]), "scopes": ["boards:read"], "state": "active", "createdBy": "operator",
                "lastUsedAt": null, "lastUsedFrom": null, "allowedAddresses": ["10.0.0.1", "::1/128"], "userId": "member", "rateLimit": "60/1m" })
    );
    let table = rig.run("token list").ok();
    let column =
        |line: &str, word| unicode_width::UnicodeWidthStr::width(&line[..line.find(word).unwrap()]);
    let lines: Vec<_> = table.lines().collect();
    assert!(
        !table.contains('\u{1b}')
            && column(lines[0], "HINT") == column(lines[1], "tg_")
            && column(lines[1], "tg_") == column(lines[2], "tg_")
    );
    assert_eq!(
        [
            rig.listed("--board b1"),
            rig.listed("--organization o1"),
            rig.listed("--unused-for 30d"),
            rig.listed("--unused-for 0s")
        ]
        .map(|list| list.len()),
        [1, 0, 0, 2]
    );

    rig.revoke(&token);
    rig.revoke(&token);
    assert_eq!(rig.listed("--user member")[0]["state"], "revoked");
    let events = rig.run("audit --user member --json").json();
    let told =
        |event: &Value| json!([event["action"], event["actor"], event["tokenId"], event["scopes"]]);
    assert_eq!(
        Vec::from_iter(events["data"].as_array().unwrap().iter().map(told)),
        ["token.revoked", "token.created"].map(|action| json!([
            action,
            "operator",
            token.id,
            ["boards:read"]
        ]))
    );
    assert_eq!(rig.run("audit").ok().lines().count(), 4);
}

#[test]
fn presets_are_cut_down_to_what_the_token_may_hold() {
    let rig = Rig::sqlite(
        "tokens = { prefix = \"imb\", non_delegable = [\"documents:write\"] }\npresets = { ci = [\"meet*\", \"api.*\"], read = [\"boards:read\"] }",
    );
    for (flags, scopes) in [
        (
            "bat --board b1 --preset full_access",
            "boards:read boards:write documents:read meetings:read meetings:write",
        ),
        ("bat --board b1 --preset ci", "meetings:read meetings:write"),
        (
            "pat --user viewer --preset ci",
            "api.jobs.read api.jobs.write meetings:read meetings:write",
        ),
        ("pat --user viewer --preset read", "boards:read"),
        (
            "pat --user viewer --preset read_only",
            "api.jobs.read boards:read documents:read enterprise.view meetings:read profile:read",
        ),
        (
            "pat --user viewer --scope enterprise.delete --scope documents:write",
            "documents:write enterprise.delete",
        ),
    ] {
        let record = rig.run(&format!("token create --json --name x --kind {flags}")).json();
        assert_eq!(record["scopes"], json!(Vec::from_iter(scopes.split(' '))), "{flags}");
        assert!(record["token"].as_str().unwrap().starts_with("imb_"));
    }
}

#[test]
fn a_wrong_command_says_why_and_changes_nothing() {
    let rig = Rig::new(Engine::Sqlite);
    for (flags, code, message) in [
        ("pat --preset read", 2, "takes --user"),
        ("bat --board b1 --board b2", 2, "takes one --board"),
        ("bat --board b1 --preset read --scope boards:read", 2, "cannot be used with"),
        ("bat --board b1 --expires soon", 2, "not a length of time"),
        ("bat --board b1 --allow 10.0.0", 2, "not an IP address"),
        ("bat --board b1 --rate-limit fast", 2, "not a rate limit"),
        ("hat", 2, "possible values: pat, bat, eat, service"),
        ("SVC --board b1", 2, "--kind service takes no"),
        ("bat --board b1 --scope boards:read,boards:write", 1, "give each scope by itself"),
        ("bat --board b1 --expires 0s", 1, "--expires: it must be in the future"),
        ("pat --user member", 1, "needs a preset or at least one scope"),
        ("pat --user ghost --preset read", 1, "add it with `tollgate apply FILE`"),
        ("bat --board b9", 1, "the board \"b9\" is not in the directory"),
        ("bat --board b1 --scope profile:read", 1, "cannot grant profile:read"),
        ("bat --board b1 --scope board:read", 1, "did you mean \"boards:read\"?"),
        ("bat --board b1 --preset readonly", 1, "did you mean \"read_only\"?"),
        ("pat --user owner --scope board.tokens.manage", 1, "cannot grant board.tokens.manage"),
        ("eat --organization o1 --scope enterprise.delete", 1, "cannot grant enterprise.delete"),
        (
            "eat --organization o1 --board b3 --preset read",
            1,
            "\"b3\" is not a board of this organization",
        ),
        ("service --scope api.api-tokens.write", 1, "cannot grant api.api-tokens.write"),
    ] {
        let ran = rig.run(&format!("token create --name x --kind {flags}"));
        ran.fails(code, message);
        assert_eq!(ran.stdout, "");
    }
    assert_eq!((rig.listed("").len(), rig.run("audit").ok().lines().count()), (0, 1));
    let token = rig.board_token("b1");
    for (words, code) in [("token revoke", 2), ("token list", 2)] {
        let ran = rig.run(&format!("{words} {}", &*token));
        assert!(ran.code == code && !ran.stderr.contains(&token[7..39]), "{ran:?}");
    }
}

#[test]
fn explain_agrees_with_the_gateway() {
    let rig = Rig::new(Engine::Sqlite);
    let gateway = rig.serve();
    let (board, revoked, member) =
        (rig.mint("--kind bat --board b1"), rig.board_token("b1"), rig.personal_token("member"));
    rig.revoke(&revoked);
    for token in [&board, &revoked, &member] {
        for line in [
            "GET /boards/b1",
            "PUT /boards/b1",
            "GET /boards/b3",
            "GET /me",
            "GET /boards/unpaid",
            "GET /a/../b",
            "GET /public/x",
            "GET /api/v1/whoami",
            "GET /_tollgate/v1/tokens",
            "GET /v1/api-tokens",
            "POST /api/embed/sessions",
            "POST /api/v1/whoami",
            "GET /_tollgate/nope",
            "GET /embed",
            "GET /boards/b1?q=\"",
            "GET /boards/b1/meetings/a#b",
            &format!("GET /boards/b1?token={}", &*member),
        ] {
            let served = gateway.call(line, token);
            let by_secret = Ran::of(
                &mut rig.command(&format!("explain {line} --json")),
                format!("{}\r\n", &**token).as_bytes(),
            );
            for ran in
                [by_secret, rig.run(&format!("explain {line} --json --token-id {}", token.id))]
            {
                let told: Value = serde_json::from_str(&ran.stdout).unwrap();
                assert_eq!(
                    (ran.code == 0, &told["code"]),
                    (served.status == 200, &served.json()["code"]),
                    "{line}"
                );
            }
        }
    }
    let ran = Ran::of(
        rig.command("explain POST /boards/b1/meetings").env("TOLLGATE_TOKEN", &*board),
        b"",
    );
    insta::assert_snapshot!(ran.stdout.replace(&board.id, "ID"));
    assert!(rig.run("explain GET /me").stdout.contains("401 UNAUTHENTICATED"));
}

#[test]
fn explain_tries_an_endpoint_and_changes_nothing() {
    let rig = Rig::new(Engine::Sqlite);
    let (token, body) =
        (rig.personal_token("owner"), r#"{"boardId":"b1","userId":"u","email":"u@example.com"}"#);
    let before = crate::secrets::dump(&rig);
    let mut explain =
        rig.command(&format!("explain POST /api/embed/sessions --body {body} --token-id"));
    assert!(
        Ran::of(explain.arg(format!(" {}\r\n", token.id.to_uppercase())), b"")
            .ok()
            .ends_with("allowed\n")
    );
    assert!(crate::secrets::dump(&rig) == before);
    assert_eq!(rig.run(&format!("explain GET /_tollgate/console --token-id {}", token.id)).code, 1);
}

#[test]
fn init_writes_a_file_that_works_and_never_overwrites() {
    let mut rig = Rig::empty(String::new(), "");
    rig.env.clear();
    let init = format!("init --upstream http://{}", rig.app.address);
    rig.run(&init).fails(1, "never overwrites");
    std::fs::remove_file(rig.path("tollgate.toml")).unwrap();
    rig.run("init --upstream localhost:3000").fails(2, "must look like");
    let next = rig.run(&init).stderr;
    let secret =
        rig.run(next.lines().nth(1).unwrap().trim().strip_prefix("tollgate ").unwrap()).ok();
    rig.run("token create --kind bat --board b1 --name x").fails(1, "needs a board route");
    let written = std::fs::read_to_string(rig.path("tollgate.toml")).unwrap();
    rig.write(
        "tollgate.toml",
        written + "[server]\nlisten = \"127.0.0.1:0\"\nadmin_listen = \"127.0.0.1:0\"",
    );
    let gateway = rig.serve();
    gateway.call("POST /any/path", secret.trim()).is(200);
    gateway.request("GET /any/path").send().is(401);
}

#[test]
#[ignore = "needs curl"]
fn the_demos_curl_lines_show_what_they_say() {
    let rig = Rig::empty(String::new(), "");
    let mut command = rig.command("demo --json");
    command.env("TOLLGATE_DATABASE_URL", "sqlite://real.db").env("TMPDIR", rig.path(""));
    let mut demo = Process::start(command);
    demo.until("it prints its steps", |log| log.contains("\n}\n"));
    let printed: Value = serde_json::from_str(&demo.log()).unwrap();
    let statuses = printed["steps"].as_array().unwrap().iter().map(|step| {
        let shown = Ran::of(
            Command::new("sh")
                .arg("-c")
                .arg(step["command"].as_str().unwrap())
                .env("no_proxy", "*"),
            b"",
        )
        .ok();
        assert!(shown.starts_with(&format!("HTTP/1.1 {}", step["status"])), "{step}: {shown}");
        step["status"].as_u64().unwrap()
    });
    assert_eq!(Vec::from_iter(statuses), [200, 403, 404, 200, 200, 429, 204, 401]);
    assert_eq!(demo.stop(), Some(0));
    assert_eq!(std::fs::read_dir(rig.path("")).unwrap().count(), 1, "it left something behind");
}

#[test]
fn help_version_and_completions() {
    let rig = Rig::empty(String::new(), "");
    let commands = [
        "",
        "demo",
        "init",
        "check",
        "serve",
        "migrate",
        "gateway list",
        "apply",
        "token create",
        "token list",
        "token revoke",
        "token rotate",
        "audit",
        "explain",
        "login-link",
        "health",
        "completions",
    ];
    insta::assert_snapshot!(
        commands.map(|command| rig.run(&format!("{command} --help")).ok()).join("\n---\n")
    );
    assert_eq!(rig.run("--version").ok().trim(), concat!("tollgate ", env!("CARGO_PKG_VERSION")));
    assert!(rig.run("completions bash").ok().contains("--unused-for"));
    rig.run("").fails(2, "Usage");
}
