//! The capacity of a list, in four bits.
//!
//! A slot keeps only the capacity's lowest set bit, its *grain*. The capacity is then the least odd multiple
//! of the grain that holds the contents. So they can grow and shrink by up to two grains in the same range,
//! and a capacity that is a power of two suits any length below it.
//!
//! A grain is never far from its list's length, so its logarithm is kept modulo 15.

use super::units::{UNIT, Units};

/// One more than the logarithm of a grain in units, modulo [`Grain::PERIOD`]. It is zero for a block with no
/// spare room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Grain(pub(crate) u8);

impl Grain {
    pub(crate) const NONE: Self = Self(0);
    pub(crate) const BITS: u32 = 4;
    const PERIOD: u32 = (1 << Self::BITS) - 1;
    /// Contents of more grains than this have the grain that is a period higher. It is odd, so that no
    /// capacity has contents on both sides of it.
    const MOST_GRAINS: u32 = 1023;

    pub(crate) fn of(capacity: Units) -> Self {
        Self((capacity.0.trailing_zeros() % Self::PERIOD) as u8 + 1)
    }

    /// The bytes of the capacity beyond contents of `size` bytes. A block with no spare room has none.
    #[inline]
    pub(crate) fn spare_bytes(self, size: u64) -> u64 {
        /// For each grain, its bytes, and the least size at which it stands for the one a period higher.
        const GRAINS: [(u32, u32); 1 << Grain::BITS] = {
            let (mut grains, mut grain) = ([(0, 0); _], 1);
            while grain < grains.len() {
                let bytes = (UNIT as u32 / 2) << grain;
                grains[grain] = (bytes, Grain::MOST_GRAINS * bytes + 1);
                grain += 1;
            }
            grains
        };
        let (grain, too_large) = GRAINS[usize::from(self.0) % GRAINS.len()];
        let spare = |grain: u64| grain.wrapping_sub(size) & (2 * grain - 1);
        if size < too_large.into() {
            return spare(grain.into());
        }
        core::hint::cold_path();
        match self {
            Self::NONE => 0,
            _ => spare(u64::from(grain) << Self::PERIOD),
        }
    }

    /// It is [`Units::MAX`], which no space can fit, for a capacity past that.
    #[inline]
    pub(crate) fn capacity(self, len: Units) -> Units {
        if self == Self::NONE {
            return len;
        }
        let size = u64::from(len.0) * UNIT as u64;
        u32::try_from((size + self.spare_bytes(size)) / UNIT as u64).map_or(Units::MAX, Units)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn grain_gives_its_capacity_back_for_every_length_within_two_grains() {
        for capacity in 1..600_u32 {
            let (grain, window) = (Grain::of(Units(capacity)), 2 << capacity.trailing_zeros());
            for len in 0..700 {
                let is_within = len <= capacity && capacity - len < window;
                assert_eq!(grain.capacity(Units(len)) == Units(capacity), is_within);
            }
        }
        for capacity in (0..27).flat_map(|power| [1, 5, 31].map(|odd| Units(odd << power))) {
            assert_eq!(Grain::of(capacity).capacity(capacity), capacity);
        }
        assert_eq!(Grain(15).capacity(Units::MAX), Units::MAX);
    }

    /// A push relies on it, whatever grain a file has given the list.
    #[test]
    fn contents_that_fill_their_capacity_keep_it() {
        for grain in (1..=15).map(Grain) {
            let near_limit = (1020..1027).map(|grains| grains << (grain.0 - 1));
            for len in near_limit.flat_map(|len| [len, len + 1]).chain(1..100) {
                let capacity = grain.capacity(Units(len));
                assert!(capacity.0 >= len && grain.capacity(capacity) == capacity);
            }
        }
    }
}
