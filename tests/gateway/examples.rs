//! Runs the commands in the tutorial and in each example's README, and compares what they print
//! with what the page shows.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::rig::{Gateway, Process, Ran, free_port, project};

const END: &str = "--- end of output ---\n";

#[test]
#[ignore = "needs curl, python"]
fn boards() {
    follow_readme("boards");
}

#[test]
#[ignore = "needs curl, python"]
fn enterprise() {
    follow_readme("enterprise");
}

#[test]
#[ignore = "needs curl, python"]
fn service_api() {
    follow_readme("service-api");
}

/// One shell runs the whole page, as a reader's would. A TOML block is saved under the name in its
/// first line.
#[test]
#[ignore = "needs curl, python"]
fn the_tutorial_prints_what_it_shows() {
    let root = tempfile::tempdir().unwrap();
    let clone = root.path().join("tollgate");
    fs::create_dir_all(clone.join("examples")).unwrap();
    fs::copy(project("examples/app.py"), clone.join("examples/app.py")).unwrap();
    let page = fs::read_to_string(project("docs/getting-started.md")).unwrap();
    let page = Ports::free().replace_in(&page);

    // Some steps fail on purpose. The trap stops the servers if the page does not get that far.
    let mut script = String::from("set +e\nexec 2>&1\ntrap 'kill $(jobs -p) 2>&-; exit 0' EXIT\n");
    let mut steps = Vec::new();
    for block in page.split("```").skip(1).step_by(2) {
        if let Some(file) = block.strip_prefix("toml\n# ") {
            let (name, text) = file.split_once('\n').unwrap();
            script += &format!("cat > {name} <<'EOF'\n{text}EOF\n");
        } else if let Some(session) = block.strip_prefix("console\n") {
            for step in transcript(session.lines()) {
                script += &format!("{}\nprintf %s '{END}'\n", step.0);
                steps.push(step);
            }
        }
    }
    assert!(steps.iter().any(|(_, shown)| shown.ends_with(" 200\n")), "no request is admitted");

    let output = Ran::of(&mut shell(&clone, &script), b"").ok();
    assert_eq!(output.matches(END).count(), steps.len(), "{output}");
    for ((command, shown), printed) in steps.iter().zip(output.split(END)) {
        assert_eq!(without_ids_and_times(printed), without_ids_and_times(shown), "$ {command}");
    }
}

/// Masks what differs from run to run: ids, times, secrets and their hints.
fn without_ids_and_times(output: &str) -> String {
    let separates = |c: char| !c.is_ascii_alphanumeric() && !"-_:.".contains(c);
    let masked = output.split_inclusive(separates).map(|piece| {
        let word = piece.trim_end_matches(separates);
        let is_id = word.len() >= 32 && word.chars().all(|c| c.is_ascii_hexdigit() || c == '-');
        let is_time = word.starts_with("20") && word.contains('T') && word.ends_with('Z');
        let kept = match word.rfind('_') {
            Some(end_of_kind) if word.starts_with("tg_") => end_of_kind,
            _ if is_id || is_time => 0,
            _ => word.len(),
        };
        format!("{}{}{}", &word[..kept], "*".repeat(word.len() - kept), &piece[word.len()..])
    });
    masked.collect()
}

/// Exit code 0 shows a handler, without which a container's first process never gets the signal.
#[test]
#[ignore = "needs python"]
fn the_app_handles_sigterm() {
    let (port, mut command) = (free_port(), Command::new("python3"));
    command.arg(project("examples/app.py")).args(["--port", &port.to_string()]);
    assert_eq!(Process::listening(command, port).stop(), Some(0));
}

fn follow_readme(example: &str) {
    let root = tempfile::tempdir().unwrap();
    let folder = root.path().join(example);
    let app_port = copy_with_free_ports(example, &folder);
    let readme = fs::read_to_string(folder.join("README.md")).unwrap();

    let (mut exports, mut app, mut gateway) = (String::new(), None, None);
    for line in fenced(&readme, "sh") {
        match line.strip_suffix(" &") {
            // `exec`, so that the process that the test ends is the server and not its shell.
            Some(server) => {
                let command = shell(&folder, &format!("{exports}exec {server}"));
                match server.starts_with("tollgate") {
                    true => gateway = Some(Gateway::start(command).ready()),
                    false => app = Some(Process::listening(command, app_port)),
                }
            }
            None if line.starts_with("export ") => exports += &format!("{line}\n"),
            None => drop(Ran::of(&mut shell(&folder, &format!("{exports}{line}")), b"").ok()),
        }
    }
    assert!(app.is_some() && gateway.is_some(), "the README starts an app and a gateway");

    let steps = transcript(fenced(&readme, "console"));
    assert!(steps.iter().any(|(_, shown)| shown.ends_with(" 200\n")), "no request is admitted");
    let script = steps.iter().map(|(command, _)| format!("{command}\nprintf %s '{END}'\n"));
    let script = exports + &String::from_iter(script);
    let output = Ran::of(&mut shell(&folder, &script), b"").ok();
    assert_eq!(output.matches(END).count(), steps.len());
    for ((command, shown), printed) in steps.iter().zip(output.split(END)) {
        assert!(resembles(printed, shown), "$ {command}\nprinted: {printed}shown: {shown}");
    }
}

/// Free ports to use in place of the ones that the manual names.
pub struct Ports {
    pub app: u16,
    main: u16,
    admin: u16,
}

impl Ports {
    pub fn free() -> Self {
        Self { app: free_port(), main: free_port(), admin: free_port() }
    }

    pub fn replace_in(&self, text: &str) -> String {
        text.replace(":3000", &format!(":{}", self.app))
            .replace("--port 3000", &format!("--port {}", self.app))
            .replace(":8080", &format!(":{}", self.main))
            .replace(":9090", &format!(":{}", self.admin))
    }
}

/// Gives the app's port.
fn copy_with_free_ports(example: &str, folder: &Path) -> u16 {
    let ports = Ports::free();
    fs::create_dir(folder).unwrap();
    fs::copy(project("examples/app.py"), folder.join("../app.py")).unwrap();
    for entry in fs::read_dir(project("examples").join(example)).unwrap() {
        let path = entry.unwrap().path();
        // Not the store that someone left by following the README.
        if path.extension().is_some_and(|kind| kind == "md" || kind == "toml" || kind == "py") {
            let text = ports.replace_in(&fs::read_to_string(&path).unwrap());
            fs::write(folder.join(path.file_name().unwrap()), text).unwrap();
        }
    }
    ports.app
}

pub fn shell(folder: &Path, script: &str) -> Command {
    let binaries = Path::new(env!("CARGO_BIN_EXE_tollgate")).parent().unwrap();
    let python = project("target/tools/python/bin");
    let inherited = std::env::var("PATH").unwrap();
    let path = format!("{}:{}:{inherited}", binaries.display(), python.display());
    let mut command = Command::new("bash");
    command.env_clear().env("PATH", path).current_dir(folder).args(["-eu", "-c", script]);
    command
}

/// The lines of every code block in that language.
pub fn fenced<'a>(markdown: &'a str, language: &str) -> Vec<&'a str> {
    let blocks = markdown.split("```").skip(1).step_by(2);
    let wanted = blocks.filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n'));
    wanted.flat_map(str::lines).collect()
}

/// Each `$ command`, with the output shown under it.
pub fn transcript<'a>(lines: impl IntoIterator<Item = &'a str>) -> Vec<(&'a str, String)> {
    let mut steps: Vec<(&str, String)> = Vec::new();
    for line in lines {
        match line.strip_prefix("$ ") {
            Some(command) => steps.push((command, String::new())),
            None => steps.last_mut().unwrap().1 += &format!("{line}\n"),
        }
    }
    steps
}

/// `...` in `shown` stands for any text.
pub fn resembles(printed: &str, shown: &str) -> bool {
    let Some((start, rest)) = shown.split_once("...") else { return printed == shown };
    printed
        .strip_prefix(start)
        .is_some_and(|tail| tail.char_indices().any(|(at, _)| resembles(&tail[at..], rest)))
}
