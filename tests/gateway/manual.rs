//! The manual is held against the binary: its examples load, its links lead somewhere, its
//! OpenAPI document is current and its procedures work.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

use crate::rig::{Engine, MASTER_KEY, Postgres, Ran, Rig, project};

on_both_engines!(a_backup_restores_the_store_as_it_was, the_master_key_changes_in_three_steps);

/// The Markdown files in a folder and below it.
fn pages_in(folder: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let pages = entries.flat_map(|path| match path.is_dir() {
        true => pages_in(&path),
        false => Vec::from_iter(path.extension().is_some_and(|end| end == "md").then_some(path)),
    });
    pages.collect()
}

fn read(path: &Path) -> String {
    std::fs::read_to_string(path).unwrap()
}

/// The fenced blocks of one language.
fn blocks<'a>(page: &'a str, language: &str) -> Vec<&'a str> {
    let fenced = page.split("```").skip(1).step_by(2);
    fenced.filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n')).collect()
}

fn prose(page: &str) -> String {
    page.split("```").step_by(2).collect()
}

/// Gives a fragment the upstream and the route that every configuration needs.
fn completed(mut config: toml::Table) -> String {
    let mut base: toml::Table = r#"
        upstreams.app.url = "http://127.0.0.1:3000"
        routes = [{ path = "/boards/{boardId}/**", read = "boards:read", write = "boards:write" }]
    "#
    .parse()
    .unwrap();
    let upstreams = config.get_mut("upstreams").and_then(toml::Value::as_table_mut);
    for (name, upstream) in upstreams.into_iter().flatten() {
        let url = base["upstreams"]["app"]["url"].clone();
        upstream.as_table_mut().unwrap().entry("url").or_insert(url);
        base["routes"][0].as_table_mut().unwrap().insert("upstream".into(), name.clone().into());
    }
    base.extend(config);
    base.to_string()
}

const WEBHOOK_SECRET: &str = "whsec_YSBrZXkgdGhhdCBvbmx5IHRoZSB0ZXN0cyBrbm93";

#[test]
fn every_toml_example_loads() {
    let mut pages = pages_in(&project("docs"));
    pages.push(project("README.md"));
    let certified = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let (mut configurations, mut directories) = (0, 0);

    for page in pages {
        for block in blocks(&read(&page), "toml") {
            let place = format!("{}:\n{block}", page.display());
            let table: toml::Table =
                block.parse().unwrap_or_else(|error| panic!("{place}\n{error}"));
            let rig = Rig::empty(Rig::store_for(Engine::Sqlite), "");
            let mut command;
            if ["users", "organizations", "boards"].iter().any(|key| table.contains_key(*key)) {
                directories += 1;
                rig.write("directory.toml", block);
                command = rig.command("apply directory.toml --dry-run");
            } else {
                configurations += 1;
                let in_a_pod = "/run/cluster/";
                rig.write("tollgate.toml", completed(table).replace(in_a_pod, ""));
                rig.write("ca.crt", certified.cert.pem());
                rig.write("token", "a-token");
                rig.write("cert.pem", certified.cert.pem());
                rig.write("key.pem", certified.signing_key.serialize_pem());
                command = rig.command("check");
                for reference in block.split("${").skip(1) {
                    command.env(
                        reference.split_once('}').unwrap().0,
                        if block.contains("whsec_") { WEBHOOK_SECRET } else { "a-value" },
                    );
                }
            }
            let ran = Ran::of(&mut command, b"");
            assert_eq!(ran.code, 0, "{place}\n{}", ran.stderr);
        }
    }
    assert!(configurations > 0 && directories > 0, "no examples were found");
}

fn references(value: &Value) -> Vec<&str> {
    match value {
        Value::Object(fields) => {
            let own = fields.get("$ref").and_then(Value::as_str);
            own.into_iter().chain(fields.values().flat_map(references)).collect()
        }
        Value::Array(items) => items.iter().flat_map(references).collect(),
        _ => Vec::new(),
    }
}

#[test]
fn the_openapi_document_is_current_and_whole() {
    let rig = Rig::sqlite("");
    let gateway = rig.serve();
    let served = gateway
        .request("GET /_tollgate/openapi.json")
        .send()
        .is(200)
        .says(&gateway.admin_address.to_string());
    let served = served.text().replace(&gateway.admin_address.to_string(), "127.0.0.1:9090");
    let served: Value = serde_json::from_str(&served).unwrap();
    let file = project("docs/openapi.json");
    if std::env::var("UPDATE_DOCS").is_ok_and(|value| value == "1") {
        std::fs::write(&file, format!("{served:#}\n")).unwrap();
    }
    let kept: Value = serde_json::from_str(&read(&file)).unwrap();
    assert!(kept == served, "docs/openapi.json is out of date; run this with UPDATE_DOCS=1");

    let mut targets = references(&served);
    assert!(!targets.is_empty());
    targets.retain(|target| target.strip_prefix('#').and_then(|at| served.pointer(at)).is_none());
    assert!(targets.is_empty(), "these lead nowhere: {targets:?}");
}

/// Whether a heading has this anchor, spelled as GitHub does.
fn has_anchor(page: &Path, anchor: &str) -> bool {
    let spell = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.replace(|c: char| !c.is_alphanumeric() && c != '-' && c != '_', "")
    };
    prose(&read(page)).lines().any(|line| line.starts_with('#') && spell(line) == anchor)
}

#[test]
fn relative_links_resolve() {
    let top = ["README.md", "ARCHITECTURE.md", "CHANGELOG.md", "CONTRIBUTING.md", "SECURITY.md"]
        .map(project);
    let folders = ["docs", "examples"].map(project).into_iter().filter(|folder| folder.exists());
    let (mut followed, mut broken) = (0, Vec::new());

    for page in folders.flat_map(|folder| pages_in(&folder)).chain(top) {
        let text = prose(&read(&page));
        assert!(!text.contains("\n<<<<<<<"), "{} has a merge conflict", page.display());
        let links = text.split("](").skip(1).map(|rest| rest.split_once(')').unwrap().0);
        for link in links.filter(|link| !link.contains("://")) {
            followed += 1;
            let (path, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if path.is_empty() { page.clone() } else { page.with_file_name(path) };
            if !target.exists() || !(anchor.is_empty() || has_anchor(&target, anchor)) {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(followed > 0, "no links were found");
    assert!(broken.is_empty(), "broken links:\n{}", broken.join("\n"));
}

/// The line of the operations page that starts so, to be run as it is written there.
fn documented(start: &str) -> String {
    let page = read(&project("docs/operations.md"));
    let mut lines = blocks(&page, "sh").into_iter().flat_map(str::lines);
    lines.find(|line| line.starts_with(start)).expect(start).into()
}

fn run_documented(rig: &Rig, start: &str) {
    let pg_dump = PathBuf::from(Postgres::program("pg_dump").get_program());
    let path = std::env::var("PATH").unwrap();
    let mut shell = Command::new("sh");
    shell
        .args(["-ec", &documented(start)])
        .current_dir(&rig.folder)
        .env("PATH", format!("{}:{path}", pg_dump.parent().unwrap().display()))
        .env("TOLLGATE_DATABASE_URL", &rig.store_url);
    Ran::of(&mut shell, b"").ok();
}

fn a_backup_restores_the_store_as_it_was(engine: Engine) {
    let mut rig = Rig::empty(Rig::store_for(engine), "");
    let (back_up, restore) = match engine {
        Engine::Sqlite => {
            // So that the key is in the file beside the database, which the backup must hold.
            rig.env.retain(|(name, _)| *name != "TOLLGATE_MASTER_KEY");
            ("tar -cf", "rm -f tollgate.db")
        }
        Engine::Postgres => ("pg_dump", "pg_restore"),
    };
    rig.apply(&read(&project("tests/fixtures/directory.toml")));
    let [kept, revoked_before, revoked_after] = [(); 3].map(|()| rig.personal_token("member"));
    rig.revoke(&revoked_before);

    // Postgres is dumped while a gateway runs; SQLite is copied while none does.
    let running = (engine == Engine::Postgres).then(|| rig.serve());
    run_documented(&rig, back_up);
    if let Some(mut gateway) = running {
        assert_eq!(gateway.process.stop(), Some(0));
    }
    let minted_after = rig.personal_token("member");
    rig.revoke(&revoked_after);

    if engine == Engine::Postgres {
        rig.store_url = Postgres::new_database();
        rig.configure("");
    }
    run_documented(&rig, restore);
    let gateway = rig.serve();
    for (token, status) in
        [(&kept, 200), (&revoked_before, 401), (&minted_after, 401), (&revoked_after, 200)]
    {
        gateway.call("GET /boards/b1", token).is(status);
    }
    rig.revoke(&revoked_after);
    gateway.call("GET /boards/b1", &revoked_after).is(401);
}

fn the_master_key_changes_in_three_steps(engine: Engine) {
    const NEW_KEY: &str = "the master key that takes the first one's place";
    let mut rig = Rig::new(engine);
    let keys = |current: &str, previous: &str| {
        vec![
            ("TOLLGATE_MASTER_KEY", current.to_owned()),
            ("TOLLGATE_PREVIOUS_MASTER_KEYS", previous.to_owned()),
        ]
    };
    let [rotated, forgotten] = [(); 2].map(|()| rig.board_token("b1"));

    rig.env = keys(MASTER_KEY, NEW_KEY);
    let first = rig.serve();
    rig.env = keys(NEW_KEY, MASTER_KEY);
    let second = rig.serve();
    let successor = rig.run(&format!("token rotate {}", rotated.id)).ok();
    for gateway in [&first, &second] {
        gateway.call("GET /boards/b1", &forgotten).is(200);
        gateway.call("GET /boards/b1", successor.trim()).is(200);
    }

    rig.env = keys(NEW_KEY, "");
    let mut third = rig.serve();
    third.call("GET /boards/b1", successor.trim()).is(200);
    third.call("GET /boards/b1", &forgotten).is(401);
    third.logs("made with a master key that this gateway lacks");
}

#[test]
fn a_schema_keeps_its_released_name() {
    let document = Rig::sqlite("").serve().request("GET /_tollgate/openapi.json").send().json();
    for name in ["List_AuditRecord", "List_AuditEntry"] {
        assert!(
            document["components"]["schemas"][name]["properties"]["data"].is_object(),
            "{name}"
        );
    }
}
