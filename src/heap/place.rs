//! Finds room for a block and gives it back. Nothing here looks at a block's contents.

use core::alloc::Layout;
use core::ptr::NonNull;

use super::Heap;
use super::observe::Event;
use super::table::{Key, Slot};
use super::types::TypeIndex;
use crate::defrag::{Need, Task};
use crate::error::Error;
use crate::space::{Align, Extent, MAX_PARKED_BYTES, Offset, Request, Role, Spot, UNIT, Units};

/// What a new block is to hold.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub(super) layout: Layout,
    pub(super) kind: TypeIndex,
    pub(super) count: usize,
}

impl Shape {
    #[inline(always)]
    pub(super) fn bytes(layout: Layout) -> Self {
        Self {
            layout,
            kind: TypeIndex::BYTES,
            count: layout.size(),
        }
    }

    #[inline(always)]
    pub(super) fn at(self, offset: Offset) -> Slot {
        Slot::new(offset, self.kind, self.count)
    }
}

/// The room that contents take: with guards, more than their own.
#[derive(Clone, Copy)]
pub(super) struct Footprint {
    pub(super) request: Request,
    /// From the start of the block to the start of the contents.
    pub(super) lead: Units,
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
    /// The short ways skip the hooks, so they are open only while nothing needs one.
    pub(super) fn choose_paths(&mut self) {
        let hooked = cfg!(asan) || self.observers.has_journal();
        #[cfg(feature = "debug")]
        let hooked = hooked || self.aids.any();
        self.quick_bytes = if hooked { 0 } else { MAX_PARKED_BYTES };
    }

    #[inline(always)]
    #[cfg_attr(feature = "debug", track_caller)]
    pub(super) fn allocate(&mut self, shape: Shape) -> Result<Unfilled, Error> {
        let size = shape.layout.size();
        if size.wrapping_sub(1) < self.quick_bytes
            && shape.layout.align() <= UNIT
            && let Some((key, start)) = self.reuse_parked(Units::holding(size), Units::ZERO, shape)
        {
            return Ok(Unfilled {
                key,
                start: self.bytes.pointer(start),
                dirty_bytes: size,
            });
        }
        // Passed in registers, so that the short way does not have to store the shape.
        self.allocate_anew(shape.layout, shape.kind, shape.count)
    }

    /// Returns the key, and the start of the block.
    #[inline(always)]
    fn reuse_parked(&mut self, len: Units, lead: Units, shape: Shape) -> Option<(Key, Offset)> {
        let table = &mut self.table;
        let retag = |id, tag, start| table.renew(Key::of(id, tag), shape.at(start + lead)).tag();
        let (id, record) = self.space.unpark(len, retag)?;
        Some((Key::of(id, record.tag), record.start))
    }

    #[inline(never)]
    #[cfg_attr(feature = "debug", track_caller)]
    fn allocate_anew(
        &mut self,
        layout: Layout,
        kind: TypeIndex,
        count: usize,
    ) -> Result<Unfilled, Error> {
        let shape = Shape {
            layout,
            kind,
            count,
        };
        #[cfg(feature = "debug")]
        let stopwatch = self.aids.start_stopwatch();
        let (size, align) = (shape.layout.size(), shape.layout.align());
        Error::check_limit("an alignment", align, Self::MAX_ALIGN)?;
        let Footprint { request, lead } = self.footprint(size, Align::of(align));

        let (key, offset, dirty) = if size == 0 {
            self.ensure_slot()?;
            let key = self.table.insert(shape.at(self.bytes.nowhere()));
            self.space.insert_empty(key.id(), key.tag(), request.align);
            (key, self.bytes.nowhere(), Units::ZERO)
        } else {
            let (key, start) = self.place(request, lead, shape)?;
            (
                key,
                start + lead,
                self.bytes
                    .claim(Extent::at(start, request.len))
                    .saturating_sub(lead),
            )
        };
        self.observers.note(Event::Alloc {
            id: key.id(),
            size,
            align,
        });
        #[cfg(feature = "debug")]
        self.aid_allocation(key, stopwatch);
        Ok(Unfilled {
            key,
            start: self.bytes.pointer(offset),
            dirty_bytes: dirty.bytes().min(size),
        })
    }

    #[inline(always)]
    fn place(
        &mut self,
        request: Request,
        lead: Units,
        shape: Shape,
    ) -> Result<(Key, Offset), Error> {
        if self.quick_bytes == 0
            && request.align == Align::UNIT
            && let Some(reused) = self.reuse_parked(request.len, lead, shape)
        {
            return Ok(reused);
        }
        self.ensure_slot()?;
        let spot = self.find_room(request, shape.layout.size())?;
        let key = self.table.insert(shape.at(spot.start + lead));
        self.space.insert(key.id(), key.tag(), request, spot);
        Ok((key, spot.start))
    }

    #[inline(always)]
    pub(super) fn footprint(&self, size: usize, align: Align) -> Footprint {
        #[cfg(feature = "debug")]
        if let Some(guarded) = self.aids.guarded_footprint(size, align) {
            return guarded;
        }
        Footprint {
            request: Request {
                len: Units::holding(size),
                align,
            },
            lead: Units::ZERO,
        }
    }

    #[inline(always)]
    pub(super) fn ensure_slot(&mut self) -> Result<(), Error> {
        if self.table.is_full() && !self.release_one_parked() {
            return Err(self.refuse(Error::TooManyBlocks {
                max_blocks: self.table.max_blocks(),
            }));
        }
        Ok(())
    }

    /// A spot for `request`, which is `size` bytes to the user.
    #[inline(always)]
    pub(super) fn find_room(&mut self, request: Request, size: usize) -> Result<Spot, Error> {
        let spot = match self.space.find(request) {
            Some(spot) => spot,
            None => self.make_room_for(Need::Range(request), size, |heap| {
                heap.space.find_anywhere(request)
            })?,
        };
        self.defrag.note_request(request.padded_len());
        Ok(spot)
    }

    /// Tries `find` after each thing that may help: releasing the parked blocks, giving up a copy
    /// in pieces, and moving other blocks. `size` is what the user asked for.
    #[cold]
    pub(super) fn make_room_for<T>(
        &mut self,
        need: Need,
        size: usize,
        find: impl Fn(&Self) -> Option<T>,
    ) -> Result<T, Error> {
        let free = self.space.free().bytes();
        if !need.is_possible(&self.space) {
            return Err(self.refuse(Error::out_of_memory(size, free)));
        }
        self.defrag
            .note_request(need.request(&self.space).padded_len());
        self.release_all_parked();
        self.defrag.note_miss(&mut self.space);
        let find = |heap: &mut Self| {
            find(heap).or_else(|| {
                need.is_met_by_cancelling(&heap.space)
                    .then(|| heap.defrag.cancel_copy(&mut heap.space))?;
                find(heap)
            })
        };
        let found = find(self).or_else(|| {
            self.run(Task::Allocate(need), self.alloc_budget);
            find(self)
        });
        found.ok_or_else(|| {
            self.defrag.remember(need);
            let largest_free = self.space.survey().largest_free.bytes();
            self.refuse(Error::Fragmented {
                requested: size,
                free,
                largest_free,
            })
        })
    }

    #[cold]
    pub(super) fn refuse(&mut self, error: Error) -> Error {
        self.refusals += 1;
        error
    }

    /// Frees a live block that holds no pin, without dropping its contents.
    #[inline(always)]
    pub(super) fn release(&mut self, key: Key) {
        let parked = self.quick_bytes != 0 && !self.defrag.may_watch(key.id()) && self.park(key);
        if !parked {
            self.release_fully(key);
        }
    }

    #[inline(always)]
    fn park(&mut self, key: Key) -> bool {
        let parked = self.table.can_renew(key) && self.space.park(key.id());
        if parked {
            // The slot gets its next version when the block is reused. Until then, this makes
            // every handle to it fail the type check.
            self.table.slot_mut(key).set_contents(TypeIndex::NONE, 0);
        }
        parked
    }

    #[inline(never)]
    fn release_fully(&mut self, key: Key) {
        let id = key.id();
        #[cfg(feature = "debug")]
        self.note_damaged_guards(key);
        self.defrag.forget(&mut self.space, id);
        let role = self.space[id].role;
        match role {
            // SAFETY: the caller gave the contents up.
            Role::Placed => unsafe { self.bytes.vacate(self.space[id].extent()) },
            // SAFETY: as above.
            Role::Outside => unsafe { self.release_pinned(id) },
            _ => {}
        }
        if self.quick_bytes != 0 || !self.park(key) {
            self.space.remove(id);
            self.table.remove(key);
        }
        if role != Role::Outside {
            self.observers.note(Event::Free { id });
        }
        #[cfg(feature = "debug")]
        self.report_damage();
    }

    pub(super) fn release_one_parked(&mut self) -> bool {
        let released = self.space.release_parked();
        released
            .map(|(id, tag)| self.table.remove(Key::of(id, tag)))
            .is_some()
    }

    pub(super) fn release_all_parked(&mut self) {
        while self.release_one_parked() {}
    }
}
