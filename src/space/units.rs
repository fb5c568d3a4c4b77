//! Positions, lengths and alignments in 16-byte units, so that 32 bits span 64 GiB.

use core::ops::{Add, AddAssign, Sub, SubAssign};

/// The bytes in one unit: the granule of every size and the least alignment.
pub(crate) const UNIT: usize = 16;

/// A length.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Units(pub(crate) u32);

/// A position.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Offset(pub(crate) u32);

/// An alignment, as the base-2 logarithm of its units.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Align(pub(super) u8);

/// The positions from `start` up to, but not including, `end`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Extent {
    pub(crate) start: Offset,
    pub(crate) end: Offset,
}

/// The length and alignment that a block needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Request {
    pub(crate) len: Units,
    pub(crate) align: Align,
}

/// How much of the user's own measure one unit is: a power of two.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Granule(u32);

impl Granule {
    /// That of a heap, which measures in bytes.
    pub(crate) const BYTES: Self = Self::of(UNIT as u64);

    /// `size` is a power of two.
    pub(crate) const fn of(size: u64) -> Self {
        Self(size.trailing_zeros())
    }

    #[inline]
    pub(crate) const fn measure(self, len: Units) -> u64 {
        (len.0 as u64) << self.0
    }

    /// Like [`measure`](Self::measure), for an error or a report.
    pub(crate) fn size(self, len: Units) -> usize {
        usize::try_from(self.measure(len)).unwrap_or(usize::MAX)
    }

    /// The units that hold `size`, or [`Units::MAX`], which no space can fit.
    #[inline]
    pub(crate) fn holding(self, size: u64) -> Units {
        let units = size.saturating_add((1 << self.0) - 1) >> self.0;
        u32::try_from(units).map_or(Units::MAX, Units)
    }

    /// The units of a heap that hold as many bytes as `len` does here.
    #[inline]
    pub(crate) const fn weight(self, len: u64) -> u64 {
        len.saturating_mul(1 << self.0) / UNIT as u64
    }

    /// `align` is a power of two.
    #[inline]
    pub(crate) const fn align(self, align: u64) -> Align {
        Align(align.trailing_zeros().saturating_sub(self.0) as u8)
    }

    /// The whole units in `size`.
    #[inline]
    pub(crate) const fn whole_units(self, size: u64) -> u64 {
        size >> self.0
    }
}

impl Units {
    pub(crate) const ZERO: Self = Self(0);
    pub(crate) const MAX: Self = Self(u32::MAX);

    /// The units that hold `bytes`, or [`MAX`](Self::MAX), which no space can fit.
    #[inline]
    pub(crate) fn holding(bytes: usize) -> Self {
        u32::try_from(bytes.div_ceil(UNIT)).map_or(Self::MAX, Self)
    }

    /// The whole units inside `bytes`, or [`MAX`](Self::MAX).
    pub(crate) fn within(bytes: usize) -> Self {
        u32::try_from(bytes / UNIT).map_or(Self::MAX, Self)
    }

    #[inline]
    pub(crate) const fn bytes(self) -> usize {
        self.0 as usize * UNIT
    }

    #[inline]
    pub(crate) const fn saturating_add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }

    #[inline]
    pub(crate) const fn saturating_sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl Offset {
    pub(crate) const MAX: Self = Self(u32::MAX);

    pub(crate) const fn saturating_add(self, len: Units) -> Self {
        Self(self.0.saturating_add(len.0))
    }

    #[inline]
    pub(crate) const fn bytes(self) -> usize {
        self.0 as usize * UNIT
    }

    #[inline]
    pub(crate) const fn align_up(self, align: Align) -> Self {
        Self(self.0 + align.slack().0).align_down(align)
    }

    #[inline]
    pub(crate) const fn align_down(self, align: Align) -> Self {
        Self(self.0 & !align.slack().0)
    }
}

impl Align {
    /// Every position has this alignment.
    pub(crate) const UNIT: Self = Self(0);

    /// `bytes` is a power of two.
    #[inline]
    pub(crate) const fn of(bytes: usize) -> Self {
        Self(bytes.trailing_zeros().saturating_sub(UNIT.trailing_zeros()) as u8)
    }

    #[inline]
    pub(crate) const fn units(self) -> Units {
        Units(1 << self.0)
    }

    /// The most padding that this alignment can force.
    #[inline]
    pub(crate) const fn slack(self) -> Units {
        Units(self.units().0 - 1)
    }
}

impl Extent {
    /// Overlaps nothing.
    pub(crate) const EMPTY: Self = Self {
        start: Offset(0),
        end: Offset(0),
    };

    #[inline]
    pub(crate) fn at(start: Offset, len: Units) -> Self {
        Self {
            start,
            end: start + len,
        }
    }

    #[inline]
    pub(crate) fn len(self) -> Units {
        self.end - self.start
    }

    #[inline]
    pub(crate) fn is_empty(self) -> bool {
        self.start == self.end
    }

    #[inline]
    pub(crate) fn overlaps(self, other: Self) -> bool {
        self.start < other.end && other.start < self.end
    }

    /// The parts that `other` does not cover: at most one below it and one above.
    #[inline]
    pub(crate) fn outside(self, other: Self) -> impl Iterator<Item = Self> {
        let below = Self {
            start: self.start,
            end: other.start.min(self.end),
        };
        let above = Self {
            start: other.end.max(self.start),
            end: self.end,
        };
        [below, above]
            .into_iter()
            .filter(|part| part.start < part.end)
    }

    #[inline]
    pub(crate) fn contains(self, other: Self) -> bool {
        self.start <= other.start && other.end <= self.end
    }

    /// The least extent that covers both.
    #[inline]
    pub(crate) fn hull(self, other: Self) -> Self {
        Self {
            start: self.start.min(other.start),
            end: self.end.max(other.end),
        }
    }

    /// The lowest position at which `request` lies inside.
    #[inline]
    pub(crate) fn fit(self, request: Request) -> Option<Offset> {
        let start = self.start.align_up(request.align);
        (start <= self.end && self.end - start >= request.len).then_some(start)
    }

    /// The highest such position.
    #[inline]
    pub(crate) fn fit_high(self, request: Request) -> Option<Offset> {
        let start = Offset(self.end.0.checked_sub(request.len.0)?).align_down(request.align);
        (start >= self.start).then_some(start)
    }
}

impl Request {
    pub(crate) const fn unaligned(len: Units) -> Self {
        Self {
            len,
            align: Align::UNIT,
        }
    }

    /// A free range of this length fits the request wherever it starts.
    #[inline]
    pub(crate) const fn padded_len(self) -> Units {
        Units(self.len.0.saturating_add(self.align.slack().0))
    }

    /// The units that rounding its length up to its alignment would add.
    #[inline]
    pub(crate) fn padding(self) -> u64 {
        match self.align {
            Align::UNIT => 0,
            align => (self.len.0.wrapping_neg() & align.slack().0).into(),
        }
    }
}

macro_rules! arithmetic {
    ($($left:ident $op:tt $right:ident = $output:ident by $trait:ident::$method:ident;)*) => {$(
        impl $trait<$right> for $left {
            type Output = $output;

            #[inline]
            fn $method(self, other: $right) -> $output {
                $output(self.0 $op other.0)
            }
        }
    )*};
}

arithmetic! {
    Units + Units = Units by Add::add;
    Units - Units = Units by Sub::sub;
    Offset + Units = Offset by Add::add;
    Offset - Units = Offset by Sub::sub;
    Offset - Offset = Units by Sub::sub;
}

impl AddAssign for Units {
    #[inline]
    fn add_assign(&mut self, other: Self) {
        self.0 += other.0;
    }
}

impl SubAssign for Units {
    #[inline]
    fn sub_assign(&mut self, other: Self) {
        self.0 -= other.0;
    }
}
