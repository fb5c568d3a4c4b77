//! Goes through the lines of another tool's recording.

use std::io::{BufRead, Read};

use reloc_heap::trace::MAX_LINE_LEN;

use crate::error::{CommandError, at_line, quote};

/// A blank line, a comment, or the fence around text that was copied from Markdown.
pub fn is_comment(line: &str) -> bool {
    line.is_empty() || line.starts_with('#') || line.starts_with("```")
}

/// How a recording ended.
#[derive(PartialEq)]
pub enum Ending {
    Whole,
    /// Within a line, as when its program crashes with a buffer half written.
    CutShort,
}

/// Calls `read_line` with each line but the comments, trimmed. Of a very long line it gives only the
/// start: these are the names of C++ templates, which nothing here needs.
pub fn each_line(
    mut input: impl BufRead,
    mut read_line: impl FnMut(&str) -> Result<LineStatus, CommandError>,
) -> Result<Ending, CommandError> {
    let mut bytes = Vec::new();
    for number in 1.. {
        bytes.clear();
        let mut limited = (&mut input).take(MAX_LINE_LEN as u64);
        if limited.read_until(b'\n', &mut bytes)? == 0 {
            break;
        }
        let has_end = bytes.ends_with(b"\n") || input.skip_until(b'\n')? > 0;
        let line = String::from_utf8_lossy(&bytes);
        let line = line.trim_start_matches('\u{feff}').trim();
        if is_comment(line) {
            continue;
        }
        match read_line(line).map_err(|cause| at_line(number, cause))? {
            LineStatus::Understood => {}
            LineStatus::Malformed(_) if !has_end => return Ok(Ending::CutShort),
            LineStatus::Malformed(form) => {
                let line = quote(line);
                return Err(at_line(number, format!("cannot read {line} as {form}")));
            }
        }
    }
    Ok(Ending::Whole)
}

pub enum LineStatus {
    Understood,
    /// With what it should have been.
    Malformed(&'static str),
}

pub fn hexadecimal(word: &str) -> Option<u64> {
    u64::from_str_radix(word.strip_prefix("0x").unwrap_or(word), 16).ok()
}
