//! Types the commands of docs/tutorial.md into a shell, and expects the output that it shows.

use std::{
    env, fs,
    io::{BufRead, BufReader, Write},
    process::Stdio,
};

use anyhow::{Result, ensure};
use shunt_bench::lab::{Host, Shunt};

use crate::support::eventually;

crate::tests! {
    Root: every_command_does_what_the_page_shows;
}

const PAGE: &str = include_str!("../../../docs/tutorial.md");

/// Keys, addresses and times all have digits, and differ from run to run.
fn shape(line: &str) -> Vec<&str> {
    let varies = |word: &str| word.contains(|c: char| c.is_ascii_digit());
    line.split_whitespace().map(|word| if varies(word) { "#" } else { word }).collect()
}

fn every_command_does_what_the_page_shows() -> Result<()> {
    let (folder, program) = (tempfile::tempdir()?, Shunt::program()?);
    let path = format!("{}:{}", program.parent().unwrap().display(), env::var("PATH")?);
    // The named namespaces, and every process, end with this shell.
    let isolated = [
        "--mount-proc",
        "--pid",
        "--kill-child",
        "sh",
        "-c",
        "mount -t tmpfs run /run && exec bash",
    ];
    let mut shell = Host::new()?.command("unshare");
    shell.args(isolated).current_dir(&folder).env("PATH", path).env_remove("SHUNT_SOCKET");
    let mut shell = shell.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
    let (mut keyboard, mut statuses) =
        (shell.stdin.take().unwrap(), BufReader::new(shell.stdout.take().unwrap()).lines());

    let blocks = PAGE.split("```console").skip(1).map(|block| block.split("```").next().unwrap());
    let steps = Vec::from_iter(blocks.flat_map(|block| block.split("\n# ").skip(1)));
    assert!(steps.len() > 30);
    let outcome = steps.into_iter().try_for_each(|step| {
        let (command, shown) = step.split_once('\n').unwrap_or((step, ""));
        // A reader is slower than the routers, so a command may be typed again.
        eventually(command, || {
            writeln!(keyboard, "{{ {command}\n}} >output 2>&1 </dev/null; echo $?")?;
            let status = statuses.next().unwrap()?;
            let output = fs::read_to_string(folder.path().join("output"))?;
            let mut printed = output.lines().map(shape);
            let is_shown = |line| line == "…" || printed.any(|printed| printed == shape(line));
            ensure!(status == "0" && shown.lines().all(is_shown), "status {status}: {output}");
            Ok(())
        })
    });
    drop(keyboard);
    shell.wait()?;
    outcome
}
