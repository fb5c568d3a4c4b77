//! Decompresses gzip and zstd, which are what heaptrack writes.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use flate2::read::MultiGzDecoder;
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

use crate::quantity::show_bytes;

/// The bytes of `input`, decompressed if need be. An error of the result reads as a whole message.
pub fn decompress(mut input: Box<dyn Read>) -> io::Result<Box<dyn Read>> {
    const UNREADABLE: &str = "cannot read";
    let mut magic = Vec::new();
    WithContext(&mut input, UNREADABLE)
        .take(4)
        .read_to_end(&mut magic)?;
    let input = Cursor::new(magic.clone()).chain(input);
    Ok(match magic[..] {
        [0x1F, 0x8B, ..] => Box::new(WithContext(
            MultiGzDecoder::new(input),
            "the gzip data is damaged or cut short",
        )),
        [0x28, 0xB5, 0x2F, 0xFD] | [0x50..=0x5F, 0x2A, 0x4D, 0x18] => Box::new(WithContext(
            ZstdReader {
                input: BufReader::new(input),
                frame: FrameDecoder::new(),
            },
            "the zstd data is damaged or cut short",
        )),
        _ => Box::new(WithContext(input, UNREADABLE)),
    })
}

/// Puts some words before each error, unless it is about a feature that is not supported.
struct WithContext<R>(R, &'static str);

impl<R: Read> Read for WithContext<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| match error.kind() {
            io::ErrorKind::Unsupported => error,
            kind => io::Error::new(kind, format!("{}: {error}", self.1)),
        })
    }
}

/// ruzstd's own reader stops after one frame, and leaves the checksum to its caller.
struct ZstdReader<R> {
    input: R,
    frame: FrameDecoder,
}

impl<R: BufRead> ZstdReader<R> {
    fn start_frame(&mut self) -> io::Result<()> {
        match self.frame.reset(&mut self.input) {
            Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                length,
                ..
            })) => {
                let mut skipped = (&mut self.input).take(length.into());
                io::copy(&mut skipped, &mut io::sink())?;
                match skipped.limit() {
                    0 => Ok(()),
                    _ => Err(io::ErrorKind::UnexpectedEof.into()),
                }
            }
            // The decoder keeps a whole window in memory, and aborts if it cannot have that.
            Err(FrameDecoderError::WindowSizeTooBig { requested, max }) => {
                let log2 = requested.next_power_of_two().ilog2();
                let [requested, max] = [requested, max].map(show_bytes);
                Err(unsupported(format!(
                    "a window of {requested}, past the limit of {max}; \
                     decompress it first, with `zstd -d --long={log2}`"
                )))
            }
            Err(FrameDecoderError::DictNotProvided { .. }) => Err(unsupported(
                "a dictionary; decompress it first, with `zstd -d -D DICTIONARY`".into(),
            )),
            started => started.map_err(io::Error::other),
        }
    }
}

fn unsupported(need: String) -> io::Error {
    io::Error::new(
        io::ErrorKind::Unsupported,
        format!("the zstd data needs {need}"),
    )
}

impl<R: BufRead> Read for ZstdReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.frame.can_collect() == 0 {
            if !self.frame.is_finished() {
                let one_block = BlockDecodingStrategy::UptoBlocks(1);
                (self.frame.decode_blocks(&mut self.input, one_block)).map_err(io::Error::other)?;
                continue;
            }
            let stated = self.frame.get_checksum_from_data();
            if stated.is_some() && stated != self.frame.get_calculated_checksum() {
                return Err(io::Error::other("its checksum is wrong"));
            }
            if self.input.fill_buf()?.is_empty() {
                return Ok(0);
            }
            self.start_frame()?;
        }
        self.frame.read(buffer)
    }
}
