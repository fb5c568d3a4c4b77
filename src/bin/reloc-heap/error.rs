//! The errors that end the command with status 2, and the parts of their messages.

use std::collections::TryReserveError;
use std::fmt::Display;

pub type CommandError = Box<dyn std::error::Error + Send + Sync>;

/// How much of a bad field a message repeats.
const QUOTED_CHARS: usize = 40;

pub fn at_line(line: u64, cause: impl Display) -> CommandError {
    format!("line {line}: {cause}").into()
}

/// For whatever grows with the input, so that a limit on memory gives a message and no abort.
pub fn out_of_memory(_: TryReserveError) -> CommandError {
    "the input is too long for the limit of this process's memory".into()
}

pub fn push<T>(list: &mut Vec<T>, item: T) -> Result<(), CommandError> {
    list.try_reserve(1).map_err(out_of_memory)?;
    list.push(item);
    Ok(())
}

/// A short, escaped piece of the input, unless it is no text.
pub fn quote(text: &str) -> String {
    if text.contains(|c: char| c.is_control() && !c.is_whitespace()) {
        return "(binary data)".into();
    }
    match text.char_indices().nth(QUOTED_CHARS) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}
