//! Snapshots, and taking a heap back to one.
//!
//! A snapshot copies the whole placement, with the planner's unfinished work, so the heap goes on
//! from it exactly as it did the first time. It holds only blocks whose type may be duplicated.

#[allow(unsafe_code)]
mod image;

use core::fmt;
use core::panic::RefUnwindSafe;

use crate::error::{ByteSize, Error};
use crate::heap::checks::Lines;
use crate::heap::roots::StoresImage;
use crate::heap::state::Heap;
use image::Image;

/// A heap at one moment, for [`Heap::rewind`]. [`Heap::snapshot`] fills it, and reuses its memory.
///
/// It takes about as much as the heap's blocks, and 24 bytes for each block and each hole. It leaves out the
/// spare room of lists if that comes to over 256 bytes a block.
#[derive(Default)]
pub struct Snapshot {
    moment: Option<Taken>,
}

struct Taken {
    image: Image,
    stores: StoresImage,
    lines: Lines,
}

// The debug checks put a lock inside, which guards nothing that a shared snapshot changes.
impl RefUnwindSafe for Snapshot {}

impl Snapshot {
    /// A snapshot of nothing yet. It does not allocate.
    #[must_use]
    pub const fn new() -> Self {
        Self { moment: None }
    }

    /// The memory that the snapshot holds, for choosing how many to keep.
    #[must_use]
    pub fn footprint_bytes(&self) -> usize {
        let of = |moment: &Taken| moment.image.footprint() + moment.stores.footprint_bytes();
        self.moment.as_ref().map_or(0, of)
    }

    /// The length of the heap's table after a rewind.
    #[cfg(feature = "sync")]
    pub(crate) fn slot_count(&self) -> usize {
        self.moment.as_ref().map_or(0, |it| it.image.slot_count())
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Snapshot");
        if let Some(moment) = self.moment.as_ref().filter(|it| it.image.heap().is_some()) {
            fields.field("blocks", &moment.image.blocks());
            fields.field("footprint", &ByteSize::of(self.footprint_bytes()));
        }
        fields.finish_non_exhaustive()
    }
}

/// Rollback.
impl Heap {
    /// Copies the heap and all of its [stores](crate::storage) into `snapshot`, in place of what that
    /// held. Once the snapshot has held a heap of this size with these stores, the call allocates
    /// nothing, unless the debug check `fill` is on.
    ///
    /// The blocks may hold bytes (also uninitialised ones), strings, primitive types, and the types that were
    /// [registered](crate::HeapBuilder::register). Taking a snapshot does not change which handles
    /// the heap gives. It takes time in proportion to the blocks and their bytes.
    ///
    /// ```
    /// use reloc_heap::{Heap, Snapshot};
    ///
    /// let mut heap = Heap::new(1 << 20)?;
    /// let health = heap.insert(100_u32)?;
    /// let mut snapshot = Snapshot::new();
    /// heap.snapshot(&mut snapshot)?;
    ///
    /// heap.free(health)?;
    /// let grave = heap.insert_str("here lies Ada")?;
    ///
    /// heap.rewind(&snapshot)?;
    /// assert_eq!((heap[health], heap.get(grave)), (100, None));
    /// # Ok::<(), reloc_heap::Error>(())
    /// ```
    ///
    /// # Errors
    /// - [`Error::NotRegistered`] if a block is of any other type, and [`Error::Pinned`] if a block
    ///   holds a pin. The snapshot then keeps what it held.
    /// - [`Error::SystemMemory`] if the system refuses the memory. The snapshot is then empty.
    pub fn snapshot(&mut self, snapshot: &mut Snapshot) -> Result<(), Error> {
        self.free_dropped_stores();
        let moment = match &mut snapshot.moment {
            Some(moment) => moment,
            none => none.insert(Taken {
                image: Image::blank(self)?,
                stores: StoresImage::default(),
                lines: Lines::default(),
            }),
        };
        moment.image.take(self)?;
        (moment.stores.take(self))
            .and_then(|()| self.contents.hooks.checks.copy_lines(&mut moment.lines))
            .inspect_err(|_| moment.image.forget())
    }

    /// Takes the heap back to when [`snapshot`](Self::snapshot) filled `snapshot`. Any of a heap's
    /// snapshots may be used, in any order and more than once. It calls the global allocator only for
    /// a store whose list of blocks has shrunk to under a quarter since.
    ///
    /// Every block of that moment is back, with its handle, contents and address. The blocks made
    /// since are gone, and their destructors run. From here, the same calls give the same handles as
    /// they did the first time. So drop the
    /// handles that were made after the snapshot: they will name blocks again.
    ///
    /// Every [store](crate::storage) of a registered type is as it was, and one that has had its first
    /// value since is empty. One that was dropped since is back in the heap, for its `open` to find. A
    /// store of any other type loses its values, and refuses to insert until you call its `clear`.
    ///
    /// A trace records a free of every block, and an allocation of each one that comes back. The
    /// listener of [`on_move`](Self::on_move) is not called. If a destructor panics, the heap is
    /// usable and not rewound, and lacks the blocks that were dropped.
    ///
    /// # Errors
    /// After any of these, the heap is as it was.
    /// - [`Error::InvalidSnapshot`] if the snapshot is empty, or of another heap.
    /// - [`Error::Pinned`] if a block holds a pin.
    /// - [`Error::SystemMemory`] if the heap has given memory back since, and cannot get it again.
    pub fn rewind(&mut self, snapshot: &Snapshot) -> Result<(), Error> {
        let moment = snapshot.moment.as_ref().ok_or(Error::InvalidSnapshot)?;
        moment.image.prepare(self)?;
        self.free_dropped_stores();
        moment.stores.prepare(self)?;
        StoresImage::empty_others(self);
        // No snapshot holds such a value, so all of them were made since.
        let needs_drop = |info: &crate::heap::types::TypeInfo| info.drop.is_some() && !info.is_copy;
        if self.contents.types.any(needs_drop) {
            self.free_all(needs_drop);
        }
        self.contents.before_all_vanish(self.placement.space());
        moment.image.put_back(self);
        moment.stores.put_back(self);
        self.contents.hooks.checks.restore_lines(&moment.lines);
        self.contents.after_all_appear(self.placement.space());
        Ok(())
    }
}
