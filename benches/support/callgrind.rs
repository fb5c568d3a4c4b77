//! Counts instructions, which a noisy machine does not change.

use std::process::Command;

/// The argument that tells the program that it runs under callgrind.
pub const CHILD: &str = "--child";
pub const MISSING: &str = "valgrind did not run, so nothing was counted; install it";

/// Runs this program with `words`. Returns what it executed inside the functions called `function`.
pub fn instructions(function: &str, words: &[&str]) -> Option<usize> {
    let output = Command::new("valgrind")
        .args(["--tool=callgrind", "--callgrind-out-file=/dev/null"])
        .arg(format!("--toggle-collect=*{function}*"))
        .arg(std::env::current_exe().ok()?)
        .arg(CHILD)
        .args(words)
        .output()
        .ok()?;
    let log = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{log}");
    let (_, count) = log.split_once("Collected :")?;
    count.split_whitespace().next()?.parse().ok()
}
