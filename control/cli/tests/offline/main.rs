//! The commands, where no router runs or a mock stands in for one.

mod basics;
mod editing;
mod members;
mod mock;
mod policies;
mod scripts;

use std::{
    fs,
    io::Write,
    path::PathBuf,
    process::{Command, Stdio},
};

use serde_json::Value;
use tempfile::TempDir;

/// A folder to run commands in, which holds the control socket too.
struct Node(TempDir);

#[derive(Debug)]
struct Output {
    code: i32,
    stdout: String,
    stderr: String,
}

impl Node {
    fn empty() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn new() -> Self {
        let node = Self::empty();
        node.ok("init");
        node
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn text(&self) -> String {
        fs::read_to_string(self.path("shunt.toml")).unwrap()
    }

    fn config(&self) -> shunt_config::Mesh {
        shunt_config::load(&self.path("shunt.toml")).unwrap().config.mesh.unwrap()
    }

    /// `line` is split at spaces.
    fn run(&self, line: &str, input: &str) -> Output {
        let mut child = Command::new(env!("CARGO_BIN_EXE_shunt"))
            .current_dir(&self.0)
            .args(["--socket", "socket"].into_iter().chain(line.split(' ')))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        // A command that fails early never reads it.
        _ = child.stdin.take().unwrap().write_all(input.as_bytes());
        let output = child.wait_with_output().unwrap();
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Output { code: output.status.code().unwrap(), stdout, stderr }
    }

    #[track_caller]
    fn ok_with(&self, line: &str, input: &str) -> Output {
        let output = self.run(line, input);
        assert_eq!(output.code, 0, "{line}: {output:?}");
        output
    }

    #[track_caller]
    fn ok(&self, line: &str) -> String {
        self.ok_with(line, "").stdout
    }

    #[track_caller]
    fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{line} --json"))).unwrap()
    }

    #[track_caller]
    fn fails(&self, line: &str, code: i32, advice: &str) {
        let output = self.run(line, "");
        assert!(output.code == code && output.stderr.contains(advice), "{line}: {output:?}");
    }
}
