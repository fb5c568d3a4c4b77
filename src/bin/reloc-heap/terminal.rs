//! Writes to standard output and standard error, which may be a terminal or a full disk.

use std::io::{self, Write};

use serde_json::Value;

use crate::error::CommandError;

/// Whether a terminal would obey the character, or reorder the text around it.
fn is_command(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// For text that came from outside, such as a file's name.
pub fn printable(text: &str) -> String {
    let shown = |c: char| match is_command(c) {
        true => c.escape_default().to_string(),
        false => c.into(),
    };
    text.chars().map(shown).collect()
}

pub fn print(text: &str) -> Result<(), CommandError> {
    check_written(io::stdout().write_all(text.as_bytes()))
}

/// Strings keep their values. serde_json escapes only the control characters below the space.
pub fn print_json(json: &Value) -> Result<(), CommandError> {
    let shown = |c: char| match is_command(c) && c != '\n' {
        true => format!("\\u{:04x}", u32::from(c)),
        false => c.into(),
    };
    print(&format!("{json:#}\n").chars().map(shown).collect::<String>())
}

/// A reader that has gone, as in `| head`, is no failure.
pub fn check_written(written: io::Result<()>) -> Result<(), CommandError> {
    match written.and_then(|()| io::stdout().flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(format!("cannot write the result: {error}").into())
        }
        _ => Ok(()),
    }
}

pub fn print_error(error: &CommandError) {
    // If this fails too, the exit status is all that is left to tell.
    _ = writeln!(io::stderr(), "error: {}", printable(&error.to_string()));
}
