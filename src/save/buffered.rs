//! A buffer on the stack for a reader or a writer. Those of `std` abort if theirs is refused.

use core::ops::Range;
use std::io::{self, Read, Write};

/// Records and short blocks are gathered up to this size. Longer blocks pass as they lie.
const GATHERED_BYTES: usize = 16 << 10;

/// Dropping it writes nothing, so a writer that has failed is not asked again.
pub(super) struct Buffered<S> {
    pub(super) stream: S,
    bytes: [u8; GATHERED_BYTES],
    waiting: Range<usize>,
}

impl<S> Buffered<S> {
    pub(super) fn new(stream: S) -> Self {
        Self {
            stream,
            bytes: [0; _],
            waiting: 0..0,
        }
    }
}

impl<W: Write> Buffered<W> {
    fn write_waiting(&mut self) -> io::Result<()> {
        let waiting = core::mem::take(&mut self.waiting);
        self.stream.write_all(&self.bytes[waiting])
    }
}

impl<W: Write> Write for Buffered<W> {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_all(bytes).map(|()| bytes.len())
    }

    #[inline]
    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        if bytes.len() >= GATHERED_BYTES - self.waiting.end {
            self.write_waiting()?;
            if bytes.len() >= GATHERED_BYTES {
                return self.stream.write_all(bytes);
            }
        }
        self.bytes[self.waiting.end..][..bytes.len()].copy_from_slice(bytes);
        self.waiting.end += bytes.len();
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.write_waiting()?;
        self.stream.flush()
    }
}

impl<R: Read> Read for Buffered<R> {
    #[inline]
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.waiting.is_empty() {
            if out.len() >= GATHERED_BYTES {
                return self.stream.read(out);
            }
            self.waiting = 0..self.stream.read(&mut self.bytes)?;
        }
        let len = (&self.bytes[self.waiting.clone()]).read(out)?;
        self.waiting.start += len;
        Ok(len)
    }
}
