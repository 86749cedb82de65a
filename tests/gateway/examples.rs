//! Runs the commands in each example's README, and compares what they print with what it shows.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::rig::{Gateway, Process, Ran, free_port, project};

const END: &str = "--- end of output ---\n";

#[test]
fn boards() {
    follow_readme("boards");
}

#[test]
fn enterprise() {
    follow_readme("enterprise");
}

#[test]
fn service_api() {
    follow_readme("service-api");
}

/// Exit code 0 shows a handler, without which a container's first process never gets the signal.
#[test]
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

    let steps = transcript(&readme);
    assert!(steps.iter().any(|(_, shown)| shown.ends_with(" 200\n")), "no request is admitted");
    let script = steps.iter().map(|(command, _)| format!("{command}\nprintf %s '{END}'\n"));
    let script = exports + &String::from_iter(script);
    let output = Ran::of(&mut shell(&folder, &script), b"").ok();
    assert_eq!(output.matches(END).count(), steps.len());
    for ((command, shown), printed) in steps.iter().zip(output.split(END)) {
        assert!(resembles(printed, shown), "$ {command}\nprinted: {printed}shown: {shown}");
    }
}

/// Gives the app's port.
fn copy_with_free_ports(example: &str, folder: &Path) -> u16 {
    let (app, main, admin) = (free_port(), free_port(), free_port());
    fs::create_dir(folder).unwrap();
    fs::copy(project("examples/app.py"), folder.join("../app.py")).unwrap();
    for entry in fs::read_dir(project("examples").join(example)).unwrap() {
        let path = entry.unwrap().path();
        // Not the store that someone left by following the README.
        if path.extension().is_some_and(|kind| kind == "md" || kind == "toml" || kind == "py") {
            let text = (fs::read_to_string(&path).unwrap())
                .replace(":3000", &format!(":{app}"))
                .replace("--port 3000", &format!("--port {app}"))
                .replace(":8080", &format!(":{main}"))
                .replace(":9090", &format!(":{admin}"));
            fs::write(folder.join(path.file_name().unwrap()), text).unwrap();
        }
    }
    app
}

fn shell(folder: &Path, script: &str) -> Command {
    let binaries = Path::new(env!("CARGO_BIN_EXE_tollgate")).parent().unwrap();
    let python = project("target/tools/python/bin");
    let inherited = std::env::var("PATH").unwrap();
    let path = format!("{}:{}:{inherited}", binaries.display(), python.display());
    let mut command = Command::new("bash");
    command.env_clear().env("PATH", path).current_dir(folder).args(["-eu", "-c", script]);
    command
}

/// The lines of every code block in that language.
fn fenced<'a>(markdown: &'a str, language: &str) -> Vec<&'a str> {
    let blocks = markdown.split("```").skip(1).step_by(2);
    let wanted = blocks.filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n'));
    wanted.flat_map(str::lines).collect()
}

/// Each `$ command`, with the output shown under it.
fn transcript(readme: &str) -> Vec<(&str, String)> {
    let mut steps: Vec<(&str, String)> = Vec::new();
    for line in fenced(readme, "console") {
        match line.strip_prefix("$ ") {
            Some(command) => steps.push((command, String::new())),
            None => steps.last_mut().unwrap().1 += &format!("{line}\n"),
        }
    }
    steps
}

/// `...` in `shown` stands for any text.
fn resembles(printed: &str, shown: &str) -> bool {
    let Some((start, rest)) = shown.split_once("...") else { return printed == shown };
    printed
        .strip_prefix(start)
        .is_some_and(|tail| tail.char_indices().any(|(at, _)| resembles(&tail[at..], rest)))
}
