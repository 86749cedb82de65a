//! Follows `docs/adopting.md` on `examples/django`: its configuration, its commands, a browser, and
//! then the way back.

use std::fs;
use std::path::Path;

use crate::examples::{Ports, fenced, resembles, shell, transcript};
use crate::real_apps::{passes, peer};
use crate::rig::{Gateway, Process, Ran, Reply, project};

/// A reader's folder and shell.
struct Reader {
    app: Option<Process>,
    gateway: Option<Gateway>,
    folder: tempfile::TempDir,
    ports: Ports,
    config: toml::Table,
    exports: String,
}

impl Reader {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        copy_python(&project("examples/django"), folder.path());
        let (config, exports) = Default::default();
        Self { app: None, gateway: None, folder, ports: Ports::free(), config, exports }
    }

    fn page(&self, path: &str) -> String {
        self.ports.replace_in(&fs::read_to_string(project(path)).unwrap())
    }

    #[track_caller]
    fn run(&self, script: &str) -> String {
        Ran::of(&mut shell(self.folder.path(), &format!("{}{script}", self.exports)), b"").ok()
    }

    fn follow(&mut self, section: &str) {
        let tables: toml::Table = fenced(section, "toml").join("\n").parse().unwrap();
        if !tables.is_empty() {
            self.config.extend(tables);
            self.save();
        }
        for line in fenced(section, "sh") {
            match line.strip_suffix(" &") {
                Some("tollgate serve") => self.restart(),
                Some(server) => {
                    let command = shell(self.folder.path(), &format!("exec {server}"));
                    self.app = Some(Process::listening(command, self.ports.app));
                }
                None if line.starts_with("export ") => {
                    self.exports += &self.run(&format!("{line}\ndeclare -p KEY"));
                }
                None => drop(self.run(line)),
            }
        }
        if !fenced(section, "toml").is_empty() {
            self.restart();
        }
        for (command, shown) in transcript(fenced(section, "console")) {
            let printed = self.run(command);
            assert!(resembles(&printed, &shown), "$ {command}\nprinted: {printed}shown: {shown}");
        }
    }

    fn save(&self) {
        let server = "[server]\nlisten = \"127.0.0.1:8080\"\nadmin_listen = \"127.0.0.1:9090\"";
        let text = format!("{}\n{}", self.config, self.ports.replace_in(server));
        fs::write(self.folder.path().join("tollgate.toml"), text).unwrap();
    }

    fn restart(&mut self) {
        if let Some(mut running) = self.gateway.take() {
            assert_eq!(running.process.stop(), Some(0));
        }
        self.save();
        self.gateway =
            Some(Gateway::start(shell(self.folder.path(), "exec tollgate serve")).ready());
    }

    fn gateway(&self) -> &Gateway {
        self.gateway.as_ref().unwrap()
    }

    fn me(&self, authorization: &str) -> Reply {
        self.gateway().request("GET /api/me/").header("Authorization", authorization).send()
    }

    fn in_chromium(&self, errand: &str) {
        passes(&mut peer("adopting.mjs", &[&self.gateway().url(), errand]));
    }

    fn django(&self, statement: &str) {
        self.run(&format!("python manage.py shell -v 0 -c '{statement}'"));
    }
}

fn copy_python(from: &Path, to: &Path) {
    for folder in ["", "mysite"] {
        fs::create_dir_all(to.join(folder)).unwrap();
        for entry in fs::read_dir(from.join(folder)).unwrap().map(Result::unwrap) {
            if entry.path().extension().is_some_and(|kind| kind == "py") {
                let code = fs::read_to_string(entry.path()).unwrap();
                assert!(!code.to_lowercase().contains("tollgate"), "{entry:?} knows of Tollgate");
                fs::write(to.join(folder).join(entry.file_name()), code).unwrap();
            }
        }
    }
}

#[test]
#[ignore = "needs curl, python, node, chromium"]
fn the_guide_works_from_start_to_end_and_back() {
    let mut reader = Reader::new();
    let guide = reader.page("docs/adopting.md");
    let [_, app, observe, sync, sign_in, import, enforce, _pin, _prove] =
        Vec::from_iter(guide.split("\n## "))[..]
    else {
        panic!("the guide has other sections");
    };
    [app, observe, sync, sign_in].into_iter().for_each(|section| reader.follow(section));
    reader.in_chromium("create");
    reader.gateway().request("GET /api/me/").header("Remote-User", "user-1").send().is(401);
    reader.follow(import);
    reader.follow(enforce);
    assert_eq!(reader.config, reader.page("examples/django/tollgate.toml").parse().unwrap());

    // What the app takes away is gone here too.
    reader.django("User.objects.create_user(\"user-2\")");
    let mint = "tollgate token create --kind pat --name t --preset read_only --user";
    let native =
        format!("Bearer {}", reader.run(&format!("tollgate sync >&2; {mint} user-2")).trim());
    reader.me(&native).is(200).says("user-2");
    for (change, status) in [("update(is_active=False)", 403), ("delete()", 401)] {
        reader.django(&format!("User.objects.filter(username=\"user-2\").{change}"));
        reader.run("tollgate sync");
        reader.me(&native).is(status).says("\"code\"");
    }

    let key = reader.run("printf 'Token %s' $KEY");
    reader.in_chromium("revoke");
    reader.me(&key).refused(401, "INVALID_API_TOKEN");

    // The way back. The key stays revoked for as long as its format is known.
    let native = format!("Bearer {}", reader.run(&format!("{mint} user-1")).trim());
    reader.config["access"]["mode"] = "observe".into();
    reader.restart();
    reader.me(&key).is(401);
    for table in ["imports", "sign_in", "sync"] {
        reader.config.remove(table).unwrap();
        reader.restart();
        reader.me(&key).is(200).says("user-1");
        reader.me(&native).is(200).says("user-1");
    }
}

#[test]
#[ignore = "needs curl, python"]
fn the_readme_goes_straight_to_the_end() {
    let mut reader = Reader::new();
    reader.config = reader.page("examples/django/tollgate.toml").parse().unwrap();
    reader.save();
    reader.follow(&reader.page("examples/django/README.md"));
    reader.gateway().request("GET /accounts/login/").send().is(200);
    let token = reader.run("tollgate token create --kind pat --user user-1 --name t --preset read");
    reader.gateway().call("GET /api/groups/", token.trim()).is(200);
    reader.gateway().call("POST /api/groups/", token.trim()).is(403);
}
