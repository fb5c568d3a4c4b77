//! `usize` and `isize`, which take eight bytes in a file on every machine.

use core::any::TypeId;

use crate::heap::TypeInfo;

/// A type that is narrower here than in a file.
#[derive(Clone, Copy)]
pub(super) enum Narrow {
    Unsigned,
    Signed,
}

impl Narrow {
    pub(super) fn of(info: &TypeInfo) -> Option<Self> {
        if usize::BITS == u64::BITS {
            None
        } else if [TypeId::of::<usize>(), TypeId::of::<[usize]>()].contains(&info.id) {
            Some(Self::Unsigned)
        } else {
            let is_signed = [TypeId::of::<isize>(), TypeId::of::<[isize]>()].contains(&info.id);
            is_signed.then_some(Self::Signed)
        }
    }

    pub(super) fn widen(self, word: [u8; 4]) -> [u8; 8] {
        match self {
            Self::Unsigned => u64::from(u32::from_ne_bytes(word)).to_ne_bytes(),
            Self::Signed => i64::from(i32::from_ne_bytes(word)).to_ne_bytes(),
        }
    }

    /// `None` if the number is too large.
    pub(super) fn narrow(self, wide: [u8; 8]) -> Option<[u8; 4]> {
        let word = (u64::from_ne_bytes(wide) as u32).to_ne_bytes();
        (self.widen(word) == wide).then_some(word)
    }
}

/// The size of one element in a file.
pub(super) fn saved_element_bytes(info: &TypeInfo) -> u64 {
    match Narrow::of(info) {
        Some(_) => size_of::<u64>() as u64,
        None => info.element_bytes as u64,
    }
}

#[cfg(test)]
mod tests {
    use super::Narrow::{Signed, Unsigned};

    #[test]
    fn words_keep_their_value_and_sign_or_are_refused() {
        assert_eq!(Signed.widen((-2_i32).to_ne_bytes()), (-2_i64).to_ne_bytes());
        assert_eq!(Unsigned.widen([0xFF; 4]), 0xFFFF_FFFF_u64.to_ne_bytes());
        assert_eq!(
            Signed.narrow((-2_i64).to_ne_bytes()),
            Some((-2_i32).to_ne_bytes())
        );
        assert_eq!(
            Unsigned.narrow(0xFFFF_FFFF_u64.to_ne_bytes()),
            Some([0xFF; 4])
        );
        assert_eq!(Signed.narrow(0xFFFF_FFFF_u64.to_ne_bytes()), None);
        assert_eq!(Unsigned.narrow((1_u64 << 32).to_ne_bytes()), None);
    }
}
