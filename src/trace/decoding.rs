//! Reads a file as UTF-8 whose lines end in LF. `encoding_rs_io` decodes it. The command compiles this file too.

use core::fmt;
use std::io::{self, BufReader, Read};
use std::vec::Vec;

use encoding_rs_io::{DecodeReaderBytes, DecodeReaderBytesBuilder};

const CHUNK_BYTES: usize = 32 << 10;

pub(super) type Text<R> = BufReader<LineFeeds<DecodeReaderBytes<MarkedInput<R>, Vec<u8>>>>;

/// UTF-8 and any other superset of ASCII pass as they are. A byte-order mark stays in the text, since files
/// that were joined have one on later lines too.
pub(super) fn decode<R: Read>(input: R) -> Text<R> {
    let marked = MarkedInput {
        input,
        head: Vec::with_capacity(4),
        is_utf16: None,
        is_odd: false,
    };
    let text = DecodeReaderBytesBuilder::new()
        .utf8_passthru(true)
        .build(marked);
    BufReader::with_capacity(
        CHUNK_BYTES,
        LineFeeds {
            text,
            after_return: false,
        },
    )
}

/// Keeps two rules of trace format 1 that the decoder does not have: UTF-16 needs no byte-order mark, and half a
/// code unit at its end is an error.
pub(super) struct MarkedInput<R> {
    input: R,
    /// The first two bytes, behind a mark of our own. The decoder would miss the mark of an empty file.
    head: Vec<u8>,
    is_utf16: Option<bool>,
    is_odd: bool,
}

impl<R: Read> Read for MarkedInput<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.is_utf16.is_none() {
            (&mut self.input)
                .take(2 - self.head.len() as u64)
                .read_to_end(&mut self.head)?;
            // Every format starts with a mark or with ASCII.
            let mark: &[u8] = match self.head[..] {
                [0xFF, 0xFE] | [1..=0xFF, 0] => b"\xFF\xFE",
                [0xFE, 0xFF] | [0, 1..=0xFF] => b"\xFE\xFF",
                _ => b"",
            };
            self.head.extend_from_slice(mark);
            self.head.rotate_right(mark.len());
            self.is_utf16 = Some(!mark.is_empty());
        }
        let len = self.head.chain(&mut self.input).read(buffer)?;
        self.head.drain(..len.min(self.head.len()));
        self.is_odd ^= len % 2 == 1;
        match len == 0 && self.is_odd && self.is_utf16 == Some(true) {
            true => Err(io::Error::other(CutCharacter)),
            false => Ok(len),
        }
    }
}

/// Turns CR and CRLF into LF.
pub(super) struct LineFeeds<R> {
    text: R,
    after_return: bool,
}

impl<R: Read> Read for LineFeeds<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let (len, mut kept) = (self.text.read(buffer)?, 0);
            if len == 0 || !self.after_return && !buffer[..len].contains(&b'\r') {
                return Ok(len);
            }
            for index in 0..len {
                let byte = buffer[index];
                let follows_return = core::mem::replace(&mut self.after_return, byte == b'\r');
                buffer[kept] = if byte == b'\r' { b'\n' } else { byte };
                kept += usize::from(!follows_return || byte != b'\n');
            }
            if kept > 0 {
                return Ok(kept);
            }
        }
    }
}

/// The one error that is not the input's own.
#[derive(Debug)]
pub(super) struct CutCharacter;

impl fmt::Display for CutCharacter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the file is UTF-16 but ends in the middle of a character")
    }
}

impl core::error::Error for CutCharacter {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn character_or_line_end_may_straddle_two_reads() {
        let text = "x🎮\r\nend\r";
        let wide = Vec::from_iter(text.encode_utf16().flat_map(u16::to_be_bytes));
        for bytes in [text.as_bytes(), &wide] {
            for (first, second) in (0..bytes.len()).map(|cut| bytes.split_at(cut)) {
                let decoded = io::read_to_string(decode(first.chain(second))).unwrap();
                assert_eq!(decoded, "x🎮\nend\n");
            }
        }
    }
}
