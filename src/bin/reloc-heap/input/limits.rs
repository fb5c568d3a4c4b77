//! The limits on the length of the input, which may be endless.

use std::io::{self, Read};

#[derive(Clone, Copy)]
pub struct InputLimits {
    /// Of lines, and also of operations.
    pub lines: usize,
    /// After decompression.
    gibibytes: u64,
    advice: &'static str,
}

impl InputLimits {
    /// A pipe may be endless, so its limits are reached within seconds.
    pub const STREAM: Self = Self {
        lines: 1 << 24,
        gibibytes: 1,
        advice: " for a pipe or a device; if it has an end, save it and name the file",
    };
    pub const FILE: Self = Self {
        lines: 1 << 29,
        gibibytes: 64,
        advice: "; record a shorter run",
    };

    pub fn passed(self, limit: impl std::fmt::Display, unit: &str) -> String {
        format!(
            "the input is past the limit of {limit} {unit}{}",
            self.advice
        )
    }

    pub fn limit<R: Read>(self, input: R) -> LimitedReader<R> {
        LimitedReader {
            input,
            limits: self,
            lines: 0,
            bytes: 0,
        }
    }
}

pub struct LimitedReader<R> {
    input: R,
    limits: InputLimits,
    lines: usize,
    bytes: u64,
}

impl<R: Read> Read for LimitedReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (len, limits) = (self.input.read(buffer)?, self.limits);
        self.lines += buffer[..len].iter().filter(|&&byte| byte == b'\n').count();
        self.bytes += len as u64;
        if self.lines > limits.lines {
            return Err(io::Error::other(limits.passed(limits.lines, "lines")));
        }
        if self.bytes > limits.gibibytes << 30 {
            return Err(io::Error::other(limits.passed(limits.gibibytes, "GiB")));
        }
        Ok(len)
    }
}
