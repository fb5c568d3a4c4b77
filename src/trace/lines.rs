//! Cuts a stream into lines of UTF-8, and holds each to the limit on its length.

use std::io::{self, BufRead, Read};
use std::vec::Vec;

use super::decoding::TextDecoder;
use super::error::ReadErrorKind;
use super::format::MAX_LINE_LEN;

/// A code unit of UTF-16 makes up to three bytes.
const MOST_DECODED_BYTES: usize = 3 * MAX_LINE_LEN;

pub(super) struct LineReader<R> {
    input: TextDecoder<R>,
    line: Vec<u8>,
}

impl<R: Read> LineReader<R> {
    pub(super) fn new(input: R) -> Self {
        Self {
            input: TextDecoder::new(input),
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
        let len = match self.input.is_utf16() {
            // Only the limit cuts a character.
            true => str::from_utf8(line).map_or(usize::MAX, |it| it.encode_utf16().count()),
            false => line.len(),
        };
        if len > MAX_LINE_LEN {
            return Err(ReadErrorKind::LongLine);
        }
        Ok(Some(
            line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line),
        ))
    }
}
