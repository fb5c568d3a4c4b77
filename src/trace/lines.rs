//! Cuts a stream into lines of UTF-8, and holds each to the limit on its length.

use std::io::{self, BufRead, Read};
use std::vec::Vec;

use super::decoding::{Text, decode};
use super::error::ReadErrorKind;
use super::format::MAX_LINE_LEN;

/// A code unit of UTF-16 makes up to three bytes.
const MOST_DECODED_BYTES: usize = 3 * MAX_LINE_LEN;

pub(super) struct LineReader<R> {
    input: Text<R>,
    line: Vec<u8>,
}

impl<R: Read> LineReader<R> {
    pub(super) fn new(input: R) -> Self {
        Self {
            input: decode(input),
            line: Vec::new(),
        }
    }

    /// The next line, without its end and without a byte-order mark.
    pub(super) fn next(&mut self) -> Result<Option<&[u8]>, ReadErrorKind> {
        self.line.clear();
        // With this room, reading a line never has to ask for memory.
        (self.line.try_reserve(MOST_DECODED_BYTES + 1)).map_err(io::Error::from)?;
        let mut limited = (&mut self.input).take(MOST_DECODED_BYTES as u64 + 1);
        if limited.read_until(b'\n', &mut self.line)? == 0 {
            return Ok(None);
        }
        let line = self.line.strip_suffix(b"\n").unwrap_or(&self.line);
        // The limit is the same in either encoding.
        let has_few_units = |text: &str| text.encode_utf16().count() <= MAX_LINE_LEN;
        if line.len() > MAX_LINE_LEN && !str::from_utf8(line).is_ok_and(has_few_units) {
            return Err(ReadErrorKind::LongLine);
        }
        Ok(Some(
            line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line),
        ))
    }
}
