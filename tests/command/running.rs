//! Runs the command.

use std::fs;
use std::process::{Command, Stdio};

use serde_json::Value;
use tempfile::TempDir;

pub const COMMAND: &str = env!("CARGO_BIN_EXE_reloc-heap");

pub struct Ran {
    pub status: i32,
    pub out: String,
    pub err: String,
    pub folder: TempDir,
}

impl Ran {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.out).expect(&self.err)
    }
}

/// Runs in a new folder, where `trace` is both the file `name` and standard input.
pub fn run_named(name: &str, trace: impl AsRef<[u8]>, arguments: &str) -> Ran {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join(name);
    fs::write(&path, trace).unwrap();
    let mut command = Command::new(COMMAND);
    let trace = Stdio::from(fs::File::open(path).unwrap());
    finish(command.args(arguments.split(' ')).stdin(trace), folder)
}

/// In `script`, the command is `$0`.
#[cfg(all(target_os = "linux", target_arch = "x86_64", not(asan)))]
pub fn run_in_shell(script: &str) -> Ran {
    let folder = TempDir::new().unwrap();
    finish(Command::new("sh").args(["-c", script, COMMAND]), folder)
}

fn finish(command: &mut Command, folder: TempDir) -> Ran {
    let output = command.current_dir(&folder).output().unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    let status = output.status.code().unwrap();
    Ran {
        status,
        out,
        err,
        folder,
    }
}

pub fn run(trace: impl AsRef<[u8]>, arguments: &str) -> Ran {
    run_named("game.trace", trace, arguments)
}

pub fn replay(file: impl AsRef<[u8]>) -> Value {
    run(file, "replay - --json").json()
}

pub fn figures(file: impl AsRef<[u8]>) -> [Value; 5] {
    let json = replay(file);
    [
        "operations",
        "frames",
        "peak_bytes",
        "peak_blocks",
        "bytes_allocated",
    ]
    .map(|field| json[field].clone())
}

#[track_caller]
pub fn assert_refused(file: impl AsRef<[u8]>, cause: &str) {
    let ran = run(file, "replay -");
    assert_eq!((ran.status, &*ran.out), (2, ""), "{cause}");
    assert!(ran.err.contains(cause), "{}", ran.err);
    assert!(
        ran.err
            .trim_end()
            .chars()
            .all(|c| c == ' ' || c.is_ascii_graphic()),
        "{}",
        ran.err
    );
}

/// Four blocks, of which two that are apart make way for one of twice the size.
pub const NEEDS_A_MOVE: &str =
    "a 1 65536\na 2 65536\na 3 65536\na 4 65536\nt\nf 1\nf 3\nt\na 5 131072\nr 2 100\nt\n";
