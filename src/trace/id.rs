//! The id that names a block in a trace, and the notation that it was written in.

use core::fmt;

#[derive(Clone, Copy, Debug)]
pub(super) struct TraceId {
    pub(super) value: u64,
    pub(super) notation: Notation,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Notation {
    Decimal,
    /// Digits alone, with zeros in front to the width of a pointer.
    Padded,
    Prefixed,
    /// Hexadecimal with no `0x`, as Windows prints a pointer.
    Bare,
}

/// Equal for the ids that name one block.
pub(super) type IdKey = (u64, bool);

impl TraceId {
    /// A bare pointer with no letter in it reads as decimal, so `0010` must differ from `000A`.
    pub(super) fn key(self) -> IdKey {
        (self.value, self.notation == Notation::Bare)
    }

    /// A plain `0` is a counter's first value, and so is not taken for a pointer.
    pub(super) fn is_null_pointer(self) -> bool {
        self.value == 0 && self.notation != Notation::Decimal
    }
}

impl fmt::Display for TraceId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.notation {
            Notation::Decimal | Notation::Padded => write!(f, "{}", self.value),
            Notation::Prefixed => write!(f, "{:#x}", self.value),
            Notation::Bare => write!(f, "{:X}", self.value),
        }
    }
}
