//! What a join is made of, and how members combine.

#![allow(unsafe_code)]

use slotmap::Key;

pub(super) mod sealed {
    pub trait Sealed {}
}

/// What [`join`](super::join) takes. The trait is sealed.
///
/// | member | the key must | item |
/// |---|---|---|
/// | `&view`, or a [`MapView`](super::MapView) | have a value | `&T` |
/// | `&mut view`, or a [`MapViewMut`](super::MapViewMut) | have a value | `&mut T` |
/// | [`optional(member)`](optional) | | an `Option` of the member's item |
/// | [`without(member)`](without) | not match the member | `()` |
/// | a tuple of up to eight members | match each | a tuple of their items |
pub trait Member: sealed::Sealed + Sized {
    /// The key of the maps.
    type Key: Key;
    /// What the member gives for one key.
    type Item;

    #[doc(hidden)]
    type Columns: Copy + Send + Sync;
    #[doc(hidden)]
    type Runs: Copy + Send + Sync;
    /// Runs with no entry.
    #[doc(hidden)]
    const NO_RUNS: Self::Runs;
    /// The most key indices in a run.
    #[doc(hidden)]
    const WIDTH: u64;
    /// Whether it matches only keys that one of its maps has, so that it can lead a join.
    #[doc(hidden)]
    const CAN_LEAD: bool;

    #[doc(hidden)]
    fn into_columns(self) -> Self::Columns;

    /// No key with this index or a higher one matches.
    #[doc(hidden)]
    #[inline]
    fn end(_columns: Self::Columns) -> u64 {
        u64::MAX
    }

    /// Skips indices from `first` on that cannot match.
    #[doc(hidden)]
    #[inline]
    fn seek(_columns: Self::Columns, first: u64) -> u64 {
        first
    }

    /// A bit for each of `width` indices from `first` that may match, and where their entries are.
    ///
    /// # Safety
    /// `width` is a power of two up to `WIDTH`, and divides `first`.
    #[doc(hidden)]
    unsafe fn load(columns: Self::Columns, first: u64, width: u64) -> (u64, Self::Runs);

    /// A hint that the 64 indices from `first` are being fetched, and the next will be.
    #[doc(hidden)]
    #[inline]
    fn prefetch_next_page(_columns: Self::Columns, _first: u64) {}

    /// The same for a few indices from a bit on, in direct runs.
    #[doc(hidden)]
    #[inline]
    fn prefetch_ahead(_runs: Self::Runs, _bit: usize) {}

    /// Whether every run is direct.
    #[doc(hidden)]
    fn is_direct(runs: Self::Runs) -> bool;

    /// The generation of the key at a bit, if the member can lead.
    ///
    /// # Safety
    /// The bit is in the mask that came with the runs. If `DIRECT`, they are direct.
    #[doc(hidden)]
    #[inline]
    unsafe fn generation<const DIRECT: bool>(_runs: Self::Runs, _bit: usize) -> Option<u32> {
        None
    }

    /// The item at a bit, if the key of that generation matches.
    ///
    /// # Safety
    /// As for `generation`, and no index is fetched twice from the same columns.
    #[doc(hidden)]
    unsafe fn fetch<const DIRECT: bool>(
        runs: Self::Runs,
        bit: usize,
        generation: u32,
    ) -> Option<Self::Item>;
}

/// A member that a key need not match. See [`optional`].
#[derive(Debug)]
pub struct Optional<M>(M);

/// A member that a key must not match. See [`without`].
#[derive(Debug)]
pub struct Without<M>(M);

/// Makes a member of a [`join`](super::join) optional: its item is `None` for a key that it lacks.
pub fn optional<M: Member>(member: M) -> Optional<M> {
    Optional(member)
}

/// Keeps the keys that a member has out of a [`join`](super::join). Its item is `()`.
pub fn without<M: Member>(member: M) -> Without<M> {
    Without(member)
}

/// Both let every index through, and keep the inner mask for `fetch`.
macro_rules! impl_filter {
    ($filter:ident, $item:ty, |$found:ident| $fetched:expr) => {
        impl<M> sealed::Sealed for $filter<M> {}

        impl<M: Member> Member for $filter<M> {
            type Key = M::Key;
            type Item = $item;
            type Columns = M::Columns;
            type Runs = (u64, M::Runs);
            const NO_RUNS: Self::Runs = (0, M::NO_RUNS);
            const WIDTH: u64 = M::WIDTH;
            const CAN_LEAD: bool = false;

            #[inline]
            fn into_columns(self) -> M::Columns {
                self.0.into_columns()
            }

            #[inline]
            unsafe fn load(columns: M::Columns, first: u64, width: u64) -> (u64, Self::Runs) {
                // SAFETY: the caller's promise.
                (u64::MAX, unsafe { M::load(columns, first, width) })
            }

            #[inline]
            fn is_direct((mask, runs): Self::Runs) -> bool {
                mask == 0 || M::is_direct(runs)
            }

            #[inline]
            unsafe fn fetch<const DIRECT: bool>(
                (mask, runs): Self::Runs,
                bit: usize,
                generation: u32,
            ) -> Option<$item> {
                let $found = match mask >> bit & 1 {
                    0 => None,
                    // SAFETY: the bit is in the inner mask, and the rest is the caller's promise.
                    _ => unsafe { M::fetch::<DIRECT>(runs, bit, generation) },
                };
                $fetched
            }
        }
    };
}

impl_filter!(Optional, Option<M::Item>, |found| Some(found));
impl_filter!(Without, (), |found| found.is_none().then_some(()));

macro_rules! impl_tuple {
    ($($member:ident $field:tt),+) => {
        impl<$($member),+> sealed::Sealed for ($($member,)+) {}

        impl<K: Key, $($member: Member<Key = K>),+> Member for ($($member,)+) {
            type Key = K;
            type Item = ($($member::Item,)+);
            type Columns = ($($member::Columns,)+);
            type Runs = ($($member::Runs,)+);
            const NO_RUNS: Self::Runs = ($($member::NO_RUNS,)+);
            // The least of some powers of two is the lowest bit among them.
            const WIDTH: u64 = 1 << ($($member::WIDTH)|+).trailing_zeros();
            const CAN_LEAD: bool = $($member::CAN_LEAD)||+;

            #[inline]
            fn into_columns(self) -> Self::Columns {
                ($(self.$field.into_columns(),)+)
            }

            #[inline]
            fn end(columns: Self::Columns) -> u64 {
                u64::MAX$(.min($member::end(columns.$field)))+
            }

            #[inline]
            fn seek(columns: Self::Columns, mut first: u64) -> u64 {
                $(if first < u64::MAX {
                    first = $member::seek(columns.$field, first);
                })+
                first
            }

            #[inline]
            unsafe fn load(columns: Self::Columns, first: u64, width: u64) -> (u64, Self::Runs) {
                // SAFETY: the tuple's width is no more than any member's.
                let loaded = unsafe { ($($member::load(columns.$field, first, width),)+) };
                ($(loaded.$field.0)&+, ($(loaded.$field.1,)+))
            }

            #[inline]
            fn prefetch_next_page(columns: Self::Columns, first: u64) {
                $($member::prefetch_next_page(columns.$field, first);)+
            }

            #[inline]
            fn prefetch_ahead(runs: Self::Runs, bit: usize) {
                $($member::prefetch_ahead(runs.$field, bit);)+
            }

            #[inline]
            fn is_direct(runs: Self::Runs) -> bool {
                $($member::is_direct(runs.$field))&+
            }

            #[inline]
            unsafe fn generation<const DIRECT: bool>(runs: Self::Runs, bit: usize) -> Option<u32> {
                // SAFETY: a bit of the tuple's mask is in each member's.
                unsafe { None$(.or_else(|| $member::generation::<DIRECT>(runs.$field, bit)))+ }
            }

            #[inline]
            unsafe fn fetch<const DIRECT: bool>(
                runs: Self::Runs,
                bit: usize,
                generation: u32,
            ) -> Option<Self::Item> {
                // SAFETY: as above.
                unsafe { Some(($($member::fetch::<DIRECT>(runs.$field, bit, generation)?,)+)) }
            }
        }
    };
}

impl_tuple!(A 0);
impl_tuple!(A 0, B 1);
impl_tuple!(A 0, B 1, C 2);
impl_tuple!(A 0, B 1, C 2, D 3);
impl_tuple!(A 0, B 1, C 2, D 3, E 4);
impl_tuple!(A 0, B 1, C 2, D 3, E 4, F 5);
impl_tuple!(A 0, B 1, C 2, D 3, E 4, F 5, G 6);
impl_tuple!(A 0, B 1, C 2, D 3, E 4, F 5, G 6, H 7);
