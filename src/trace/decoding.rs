//! Turns UTF-16 into UTF-8, and every line end into LF. The command compiles this file too.
//!
//! It rests on [`char::decode_utf16`]. `encoding_rs_io` does not detect UTF-16 without a byte-order
//! mark, which version 1 allows, and replaces a character that is cut short where this reports it.
//! It would also bring procedural macros into the default build.

use core::fmt;
use std::io::{self, BufRead, BufReader, Read};
use std::vec::Vec;

const CHUNK_BYTES: usize = 32 << 10;

/// ASCII's mark for what could not be decoded. As a control character, it shows binary data.
const SUBSTITUTE: char = '\x1A';

#[derive(Clone, Copy)]
enum Encoding {
    /// UTF-8 or any other superset of ASCII, which passes as it is.
    Bytes,
    Utf16(fn([u8; 2]) -> u16),
}

/// A byte-order mark stays in the text, since files that were joined have one on later lines too.
pub(super) struct TextDecoder<R> {
    input: BufReader<R>,
    encoding: Option<Encoding>,
    undecoded: Vec<u8>,
    decoded: Vec<u8>,
    consumed: usize,
    after_carriage_return: bool,
}

impl<R: Read> TextDecoder<R> {
    pub(super) fn new(input: R) -> Self {
        Self {
            input: BufReader::with_capacity(CHUNK_BYTES, input),
            encoding: None,
            undecoded: Vec::new(),
            decoded: Vec::new(),
            consumed: 0,
            after_carriage_return: false,
        }
    }

    #[allow(dead_code, reason = "only the library asks")]
    pub(super) fn is_utf16(&self) -> bool {
        matches!(self.encoding, Some(Encoding::Utf16(_)))
    }

    /// Returns whether the input had more.
    fn decode_chunk(&mut self) -> io::Result<bool> {
        let chunk = self.input.fill_buf()?;
        let (len, has_more) = (chunk.len(), !chunk.is_empty());
        self.undecoded.try_reserve(len)?;
        self.undecoded.extend_from_slice(chunk);
        self.input.consume(len);
        // Every format starts with a mark or with ASCII, so two bytes tell the encoding.
        let encoding = match (self.encoding, &self.undecoded[..]) {
            (Some(known), _) => known,
            (_, [_]) if has_more => return Ok(true),
            (_, [0xFF, 0xFE, ..] | [1..=0xFF, 0, ..]) => Encoding::Utf16(u16::from_le_bytes),
            (_, [0xFE, 0xFF, ..] | [0, 1..=0xFF, ..]) => Encoding::Utf16(u16::from_be_bytes),
            _ => Encoding::Bytes,
        };
        (self.encoding, self.consumed) = (Some(encoding), 0);
        self.decoded.clear();
        match encoding {
            Encoding::Bytes => core::mem::swap(&mut self.undecoded, &mut self.decoded),
            Encoding::Utf16(join) => self.decode_utf16(join, has_more)?,
        }
        self.unify_line_ends();
        Ok(has_more)
    }

    fn decode_utf16(&mut self, join: fn([u8; 2]) -> u16, has_more: bool) -> io::Result<()> {
        let (pairs, odd_byte) = self.undecoded.as_chunks();
        if !has_more && !odd_byte.is_empty() {
            return Err(io::Error::other(CutCharacter));
        }
        // The second half of a surrogate pair may be in the next chunk.
        let is_cut = |&last| has_more && (0xD800..0xDC00).contains(&join(last));
        let units = pairs.len() - usize::from(pairs.last().is_some_and(is_cut));
        self.decoded.try_reserve(3 * units)?;
        for decoded in char::decode_utf16(pairs[..units].iter().copied().map(join)) {
            let mut bytes = [0; 4];
            let text = decoded.unwrap_or(SUBSTITUTE).encode_utf8(&mut bytes);
            self.decoded.extend_from_slice(text.as_bytes());
        }
        self.undecoded.drain(..2 * units);
        Ok(())
    }

    fn unify_line_ends(&mut self) {
        if self.after_carriage_return || self.decoded.contains(&b'\r') {
            self.decoded.retain_mut(|byte| {
                let is_return = *byte == b'\r';
                let follows_return = core::mem::replace(&mut self.after_carriage_return, is_return);
                let keep = !(follows_return && *byte == b'\n');
                *byte = if is_return { b'\n' } else { *byte };
                keep
            });
        }
    }
}

impl<R: Read> BufRead for TextDecoder<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.consumed == self.decoded.len() && self.decode_chunk()? {}
        Ok(&self.decoded[self.consumed..])
    }

    fn consume(&mut self, len: usize) {
        self.consumed += len;
    }
}

impl<R: Read> Read for TextDecoder<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.fill_buf()?.read(buffer)?;
        self.consume(len);
        Ok(len)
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
    fn character_or_line_end_may_straddle_two_chunks() {
        for lead in CHUNK_BYTES / 2 - 6..CHUNK_BYTES / 2 {
            let text = "x".repeat(lead) + "🎮\r\nend\r";
            let bytes: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            let decoded = io::read_to_string(TextDecoder::new(&bytes[..])).unwrap();
            assert_eq!(decoded[lead..], *"🎮\nend\n");
        }
    }
}
