//! Gets room for a block and gives it back. Nothing here looks at a block's contents.

use core::alloc::Layout;
use core::ptr::NonNull;

use super::aids::Stopwatch;
use super::state::Heap;
use super::storable::Storable;
use super::types::BYTES;
use crate::error::Error;
use crate::memory::prefetch;
use crate::placement::{Event, Key, Label, Mover, ShortLen, Slot, Wish};
use crate::space::{Align, Extent, Offset, Role, UNIT, Units};

/// What a new block is to hold.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub(super) layout: Layout,
    pub(super) label: Label,
}

impl Shape {
    #[inline]
    pub(super) fn bytes(layout: Layout) -> Self {
        let label = Label::new(BYTES, layout.size() as u64);
        Self { layout, label }
    }
}

/// A block that has its type but no contents. The caller fills it, or releases it, before any code
/// of the user can see the heap.
pub(super) struct Unfilled {
    pub(super) key: Key,
    pub(super) start: NonNull<u8>,
    /// The bytes past this many are zero.
    pub(super) dirty_bytes: usize,
}

impl Heap {
    #[inline]
    pub(super) fn shape_of<T: Storable + ?Sized>(&mut self, count: usize) -> Result<Shape, Error> {
        if size_of::<T::Element>() == 0 {
            let limit = usize::try_from(Label::MAX_COUNT).unwrap_or(usize::MAX);
            Error::check_limit("a slice length", count, limit)?;
        }
        let layout = Layout::array::<T::Element>(count).map_err(|_| {
            let requested = count.saturating_mul(size_of::<T::Element>());
            self.placement.refuse_for_size(requested)
        })?;
        let label = Label::new(self.contents.types.kind_of::<T>()?, count as u64);
        Ok(Shape { layout, label })
    }

    #[inline]
    #[track_caller]
    pub(super) fn allocate_run<T: Storable + ?Sized>(
        &mut self,
        count: usize,
    ) -> Result<Unfilled, Error> {
        let shape = self.shape_of::<T>(count)?;
        self.allocate(shape)
    }

    #[inline]
    #[track_caller]
    pub(super) fn allocate(&mut self, Shape { layout, label }: Shape) -> Result<Unfilled, Error> {
        let size = layout.size();
        let (key, start, dirty_bytes) = if layout.align() <= UNIT
            && let Some(len) = ShortLen::holding(size, self.quick_len)
            && let Some((key, start)) = self.placement.unpark(len, label)
        {
            (key, self.contents.bytes.pointer(start), size)
        } else {
            // Passed and taken in parts, so that the short way keeps them in registers.
            let block = self.allocate_anew(layout, label)?;
            (block.key, block.start, block.dirty_bytes)
        };
        Ok(Unfilled {
            key,
            start,
            dirty_bytes,
        })
    }

    #[inline]
    fn is_hooked(&self) -> bool {
        self.quick_len == Units::ZERO
    }

    #[inline(never)]
    #[track_caller]
    fn allocate_anew(&mut self, layout: Layout, label: Label) -> Result<Unfilled, Error> {
        if layout.align() <= UNIT
            && let Some(block) = self.allocate_ordinary(layout.size(), label)
        {
            return Ok(block);
        }
        self.allocate_with_care(layout, label)
    }

    /// Most blocks need only a hole.
    #[inline]
    fn allocate_ordinary(&mut self, size: usize, label: Label) -> Option<Unfilled> {
        let len = Units(u32::try_from(size.checked_sub(1)? / UNIT + 1).ok()?);
        if self.is_hooked() || self.contents.tenancy.has_orphans() {
            return None;
        }
        let bytes = &mut self.contents.bytes;
        let ready_below = bytes.ready_below();
        let (key, start) = self.placement.allocate_ordinary(len, label, ready_below)?;
        // The caller writes there next, and every later store would queue behind that miss.
        prefetch(bytes.pointer(start).as_ptr());
        let dirty = bytes.claim(Extent::at(start, len));
        Some(Unfilled {
            key,
            start: bytes.pointer(start),
            dirty_bytes: dirty.bytes().min(size),
        })
    }

    #[inline(never)]
    #[track_caller]
    fn allocate_with_care(&mut self, layout: Layout, label: Label) -> Result<Unfilled, Error> {
        let stopwatch = self.contents.aids.start_stopwatch();
        let wish = self.wish_for(Shape { layout, label })?;
        self.alignment.check_movable(wish.request)?;
        self.free_orphans();
        let (key, range) = self.placement.allocate(&mut self.contents, wish)?;
        let Self { contents, .. } = self;
        let (offset, dirty) = match range.is_empty() {
            true => (contents.bytes.nowhere(), Units::ZERO),
            false => (range.start + wish.lead, contents.bytes.claim(range)),
        };
        let (id, size, align) = (key.id(), layout.size(), layout.align());
        contents.journal.note(Event::Alloc { id, size, align });
        let start = contents.bytes.pointer(offset);
        self.aid_allocation(key, stopwatch);
        let dirty_bytes = dirty.saturating_sub(wish.lead).bytes().min(size);
        Ok(Unfilled {
            key,
            start,
            dirty_bytes,
        })
    }

    /// The pinned region lies above the capacity, in the same reservation. So an ordinary slot
    /// names its blocks, and a look-up needs no branch.
    #[track_caller]
    pub(super) fn allocate_pinned(&mut self, shape: Shape) -> Result<Unfilled, Error> {
        let stopwatch = self.contents.aids.start_stopwatch();
        let wish = self.wish_for(shape)?;
        self.alignment.check_pinned(wish.request)?;
        self.placement.reserve_slot()?;
        let range = match wish.size {
            0 => Ok(Extent::EMPTY),
            _ => self
                .contents
                .bytes
                .allocate_pinned(wish.request.len, shape.layout),
        };
        let range =
            range.map_err(|error| self.placement.refuse(error.sized_by("pinned_capacity")))?;
        let key = self.placement.insert_outside(wish, range)?;
        self.aid_allocation(key, stopwatch);
        let start = self.contents.bytes.pointer(self.ledger().slot(key).offset);
        let dirty_bytes = wish.size;
        Ok(Unfilled {
            key,
            start,
            dirty_bytes,
        })
    }

    #[inline]
    fn wish_for(&self, Shape { layout, label }: Shape) -> Result<Wish, Error> {
        Error::check_limit("an alignment", layout.align(), Self::MAX_ALIGN)?;
        let size = layout.size();
        let (request, lead) = self.contents.aids.room_for(size, Align::of(layout.align()));
        Ok(Wish {
            request,
            lead,
            label,
            size,
        })
    }

    #[inline]
    #[track_caller]
    fn aid_allocation(&mut self, key: Key, stopwatch: Stopwatch) {
        let (ledger, contents) = (self.placement.ledger(), &mut self.contents);
        if contents.aids.any()
            && !contents
                .aids
                .prepare(&contents.bytes, &contents.types, ledger, key, stopwatch)
        {
            // The block has no contents, so it must not outlive the panic that this raises.
            self.release(key);
        }
    }

    /// Gives a live block of the type `T` a new count, and keeps as many as fit. The caller
    /// fills the others, and then calls [`announce_resize`](Self::announce_resize).
    pub(super) fn refit<T: Storable + ?Sized>(
        &mut self,
        key: Key,
        count: usize,
    ) -> Result<Refit, Error> {
        let old = self.ledger().slot(key);
        if self.placement.is_pinned(key, old) || self.ledger().record(key).role == Role::Outside {
            return Err(Error::Pinned);
        }
        let Shape { layout, label } = self.shape_of::<T>(count)?;
        let (old_size, size) = (T::size_of_run(old.count()), layout.size());
        if size > old_size {
            self.free_orphans();
        }
        let (ledger, contents) = (self.placement.ledger(), &mut self.contents);
        let (request, lead) = contents.aids.room_for(size, ledger.record(key).align);
        self.alignment.check_movable(request)?;
        contents
            .aids
            .note_damage(&contents.bytes, &contents.types, ledger, key);
        let wish = Wish {
            request,
            lead,
            label,
            size: size.saturating_sub(old_size),
        };
        let kept = lead + Units::holding(old_size.min(size));
        let left = self.placement.resize(contents, key, wish, kept)?;
        contents.aids.write_guards(
            &contents.bytes,
            &contents.types,
            self.placement.ledger(),
            key,
        );
        Ok(Refit { key, left })
    }

    /// Calls the listeners, once the block is filled.
    pub(super) fn announce_resize(&mut self, Refit { key, left }: Refit) {
        let (slot, contents) = (self.placement.ledger().slot(key), &mut self.contents);
        let (id, size) = (key.id(), contents.types.size_of(slot));
        contents.journal.note(Event::Resize { id, size });
        if left != slot.offset {
            contents.announce_move(key, slot, left, slot.offset);
        }
        contents.aids.report_damage(&mut contents.bytes);
    }

    /// Frees a live `T` that holds no pin, without dropping its contents.
    #[inline]
    pub(super) fn release_run<T: Storable + ?Sized>(&mut self, key: Key, slot: Slot) {
        if slot.is_special() {
            self.release(key);
        } else {
            self.release_ordinary::<T>(key, slot);
        }
    }

    /// The same, for a block that is not special.
    #[inline]
    pub(super) fn release_ordinary<T: Storable + ?Sized>(&mut self, key: Key, slot: Slot) {
        let len = ShortLen::holding(T::size_of_run(slot.count()), self.quick_len);
        if len.is_none() && self.is_hooked() {
            self.release(key);
        } else {
            self.placement.free_ordinary(key, len);
        }
    }

    /// Frees a live block that holds no pin, without dropping its contents.
    #[inline(never)]
    pub(super) fn release(&mut self, key: Key) {
        let (ledger, contents) = (self.placement.ledger(), &mut self.contents);
        contents
            .aids
            .note_damage(&contents.bytes, &contents.types, ledger, key);
        contents.bytes.give_up(ledger, key);
        let is_movable = ledger.record(key).role != Role::Outside;
        self.placement.free(key);
        if is_movable {
            contents.journal.note(Event::Free { id: key.id() });
        }
        contents.aids.report_damage(&mut contents.bytes);
    }
}

/// A resize that the listeners have not heard of yet.
#[must_use]
pub(crate) struct Refit {
    key: Key,
    /// Where the contents were.
    left: Offset,
}
