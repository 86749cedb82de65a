//! The real Redmine and MLflow, set up as their READMEs say, and then tried by their own clients.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use crate::examples::{Ports, fenced, resembles, shell, transcript};
use crate::real_apps::passes;
use crate::rig::{Gateway, Process, Ran, project};

#[test]
#[ignore = "needs curl, python, redmine"]
fn redmine() {
    let mut example = Example::followed("redmine", "");
    example.export("export PERSONAL_TOKEN=$(tollgate token create --kind pat --user user-1 --board 1 --name t --preset full_access)");
    // The checks send more requests than the default limit allows.
    let config = example.folder.path().join("tollgate.toml");
    let unlimited = fs::read_to_string(&config).unwrap() + "\n[rate_limit]\ndefault = \"off\"";
    fs::write(config, unlimited).unwrap();
    example.gateway.as_mut().unwrap().logs("reloaded");
    example.passes("redmine_client.py");
}

#[test]
#[ignore = "needs curl, mlflow"]
fn mlflow() {
    let tools = project("target/tools/mlflow/bin");
    let exports = format!("export MLFLOW_DISABLE_TELEMETRY=true PATH={tools:?}:$PATH\n");
    Example::followed("mlflow", &exports).passes("mlflow_client.py");
}

struct Example {
    app: Option<Process>,
    gateway: Option<Gateway>,
    folder: tempfile::TempDir,
    ports: Ports,
    exports: String,
}

impl Example {
    fn followed(name: &str, exports: &str) -> Self {
        let (folder, ports) = (tempfile::tempdir().unwrap(), Ports::free());
        let mut example = Self { app: None, gateway: None, folder, ports, exports: exports.into() };
        let readme = example.copy(name);
        for line in fenced(&readme, "sh") {
            match line.strip_suffix(" &") {
                Some("tollgate serve") => {
                    example.gateway =
                        Some(Gateway::start(example.shell("exec tollgate serve")).ready());
                }
                Some(_) => {
                    let mut command =
                        example.shell(&format!("exec ./run.sh {}", example.ports.app));
                    command.process_group(0);
                    example.app = Some(Process::start(command));
                }
                None if line.starts_with("export ") => example.export(line),
                None => drop(example.run(line)),
            }
        }
        for (command, shown) in transcript(fenced(&readme, "console")) {
            let printed = example.run(command);
            assert!(resembles(&printed, &shown), "$ {command}\nprinted: {printed}shown: {shown}");
        }
        example
    }

    /// Gives the README.
    fn copy(&self, name: &str) -> String {
        let server = "[server]\nlisten = \"127.0.0.1:8080\"\nadmin_listen = \"127.0.0.1:9090\"";
        let path = |file: &str| self.folder.path().join(file);
        for file in ["README.md", "tollgate.toml", "run.sh", "sample.rb"] {
            let source = project("examples").join(name).join(file);
            source.exists().then(|| fs::copy(source, path(file)).unwrap());
        }
        let read = |file| fs::read_to_string(path(file)).unwrap();
        let config = self.ports.replace_in(&(read("tollgate.toml") + server));
        fs::write(path("tollgate.toml"), config).unwrap();
        self.ports.replace_in(&read("README.md"))
    }

    fn shell(&self, script: &str) -> Command {
        shell(self.folder.path(), &format!("{}{script}", self.exports))
    }

    #[track_caller]
    fn run(&self, script: &str) -> String {
        Ran::of(&mut self.shell(script), b"").ok()
    }

    /// Keeps the value, so that the command in it runs only once.
    fn export(&mut self, line: &str) {
        let name = line.split([' ', '=']).nth(1).unwrap();
        self.exports += &self.run(&format!("{line}\ndeclare -p {name}"));
    }

    fn passes(&self, peer: &str) {
        let (peer, gateway) = (project("tests/peers").join(peer), self.gateway.as_ref().unwrap());
        let urls = format!("http://127.0.0.1:{} {}", self.ports.app, gateway.url());
        passes(
            &mut self
                .shell(&format!("set -o pipefail; python -B {peer:?} {urls} \"$PWD\" | tail -1")),
        );
    }
}

impl Drop for Example {
    /// MLflow has processes of its own.
    fn drop(&mut self) {
        if let Some(app) = &self.app {
            let _ = killpg(Pid::from_raw(app.id() as i32), Signal::SIGKILL);
        }
    }
}
