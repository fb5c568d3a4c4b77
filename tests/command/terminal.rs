//! What reaches standard output and standard error.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::process::{Command, Output};

use serde_json::Value;
use tempfile::TempDir;

use super::running::{COMMAND, NEEDS_A_MOVE};

/// Sets the title, clears the screen in two ways, reverses the text and overwrites the line.
const ESCAPES: &str = "x\x1B]0;title\x07\x1B[2J\u{9b}2J\u{202e}\x7F\ry";

/// `@` stands for [`ESCAPES`], in the arguments and in the file, which also has that name.
fn run_with_escapes(file: &str, arguments: &str) -> Output {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join(ESCAPES), file.replace('@', ESCAPES)).unwrap();
    let arguments = arguments.split(' ').map(|word| word.replace('@', ESCAPES));
    // Without colours, clap would strip escapes, which it does not on a terminal.
    (Command::new(COMMAND).arg0(ESCAPES).args(arguments))
        .env("CLICOLOR_FORCE", "1")
        .env_remove("NO_COLOR")
        .current_dir(&folder)
        .output()
        .unwrap()
}

#[test]
fn escapes_in_names_arguments_and_files_stay_text() {
    for (file, arguments, status) in [
        (NEEDS_A_MOVE, "size @", 0),
        (NEEDS_A_MOVE, "replay @", 0),
        (NEEDS_A_MOVE, "replay @ --json", 0),
        (NEEDS_A_MOVE, "replay @ --report @/r.svg", 2),
        ("", "size @", 2),
        ("", "size @.absent", 2),
        ("", "size @ @", 2),
        ("", "size @ --budget @", 2),
        ("", "size @ --goal @", 2),
        ("", "size --@", 2),
        ("", "@", 2),
        ("", "size --help", 0),
        ("a 1 8\na 2 @", "size @", 2),
        ("= Start\n+ @\n", "size @", 2),
        ("id,lower,upper,size\na,0,1,@", "size @", 2),
        ("id,\x1B[2J\u{202e},end,size\n", "size @", 2),
    ] {
        let output = run_with_escapes(file, arguments);
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert_eq!(output.status.code(), Some(status), "{text:?}");
        assert!(text.contains("title"), "{text:?}");
        for raw in [
            "\x1B]", "\x07", "\x1B[2J", "\u{9b}", "\u{202e}", "\x7F", "\r",
        ] {
            assert!(!text.contains(raw), "{arguments}: {text:?}");
        }
    }
}

#[test]
fn json_keeps_the_name_of_the_file() {
    let json = run_with_escapes("t", "replay @ --json").stdout;
    assert_eq!(
        serde_json::from_slice::<Value>(&json).unwrap()["trace"],
        ESCAPES
    );
}

#[test]
fn full_disk_gives_status_2() {
    let full = || File::options().write(true).open("/dev/full").unwrap();
    let trace = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/fixtures/version-1.trace"
    );
    let command = |arguments: &[&str]| {
        let mut command = Command::new(COMMAND);
        command.args(arguments);
        command
    };
    for arguments in [
        &["size", trace][..],
        &["replay", trace, "--json"],
        &["--help"],
        &["--version"],
    ] {
        let output = command(arguments).stdout(full()).output().unwrap();
        assert_eq!(output.status.code(), Some(2), "{arguments:?}");
        assert!(output.stderr.starts_with(b"error: cannot write the result"));
        let status = command(arguments).stdout(full()).stderr(full()).status();
        assert_eq!(status.unwrap().code(), Some(2), "{arguments:?}");
    }
    for arguments in [&["size", "absent.trace"][..], &["size", "--absent"], &[]] {
        let status = command(arguments).stderr(full()).status();
        assert_eq!(status.unwrap().code(), Some(2), "{arguments:?}");
    }
}
