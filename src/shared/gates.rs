//! What a thread needs to reach a block without the heap's lock: a latch, a type and an address.
//!
//! Invariants:
//! - A live block's cell holds its generation, type, address and count. They are written only by the
//!   holder of the heap's lock, while the latch admits nobody. So a [`Pass`] reads them whole.
//! - A block's type does not change while anyone but its maker has its handle.

#![forbid(unsafe_code)]

use core::any::TypeId;
use core::mem::ManuallyDrop;
use core::ptr::NonNull;
use std::sync::OnceLock;

use super::atomics::Ordering::{Acquire, Relaxed, Release};
use super::atomics::{AtomicBool, AtomicPtr, AtomicU32, AtomicUsize, IS_MODEL};
use super::latch::{Bar, Claim, Latch, Obstacle, State};
use super::lobby::{Lobby, Patience, Request};
use super::segments::Segments;
use crate::defrag::Gate;
use crate::error::Error;
use crate::handle::Handle;
use crate::heap::RawBlock;
use crate::memory::Arc;
use crate::space::Key;

/// Most moves end within so many looks, which is far sooner than a thread sleeps and wakes.
const LOOKS_BEFORE_SLEEP: usize = if IS_MODEL { 1 } else { 200 };

/// The `kind` of `[u8]`, which is known without a look at the table of types.
const BYTES: u32 = u32::MAX;

#[derive(Default)]
#[repr(align(32))]
pub(super) struct Cell {
    latch: Latch,
    start: AtomicPtr<u8>,
    count: AtomicUsize,
    kind: AtomicU32,
    slot: AtomicU32,
}

#[derive(Default)]
struct Type {
    id: OnceLock<TypeId>,
    is_plain: AtomicBool,
}

pub(super) struct Gates {
    cells: Segments<Cell>,
    types: Segments<Type>,
    lobby: Lobby,
    /// A guard that the mover ran into has gone.
    released: AtomicBool,
}

/// One claim on one block, which stays where it is until this is dropped.
pub(super) struct Pass<'gates> {
    gates: &'gates Gates,
    cell: &'gates Cell,
    claim: Claim,
}

impl Pass<'_> {
    pub(super) fn slot(&self) -> u32 {
        self.cell.slot.load(Relaxed)
    }

    /// The block's first element, and their number.
    #[inline]
    pub(super) fn run(&self) -> (NonNull<u8>, usize) {
        let start = NonNull::new(self.cell.start.load(Relaxed));
        let start = start.expect("a live block has an address");
        (start, self.cell.count.load(Relaxed))
    }
}

impl Drop for Pass<'_> {
    #[inline]
    fn drop(&mut self) {
        let left = self.cell.latch.leave(self.claim);
        if left.is_queued_or_watched() {
            self.gates.tell_of_leaving(self.cell, left);
        }
    }
}

/// For any thread.
impl Gates {
    pub(super) fn new() -> Self {
        Self {
            cells: Segments::new(),
            types: Segments::new(),
            lobby: Lobby::default(),
            released: AtomicBool::new(false),
        }
    }

    /// The common case of [`enter`](Self::enter), in which nothing is in the way.
    #[inline]
    pub(super) fn enter_at_once(&self, bits: u64, id: TypeId, claim: Claim) -> Option<Pass<'_>> {
        let (cell, state) = self.find(bits, id)?;
        (cell.latch.enter_at_once(state, bits, claim)).then(|| self.pass(cell, claim))
    }

    /// It stays where it is for as long as these gates last.
    pub(super) fn cell(&self, slot: u32) -> Option<&Cell> {
        self.cells.get(slot)
    }

    /// A pass to read bytes, for one who may have the block's cell at hand. If it is another block's,
    /// or anything is in the way, `otherwise` gets that pass.
    #[inline]
    pub(super) fn read_by_cell<'a>(
        &'a self,
        cell: Option<&'a Cell>,
        bits: u64,
        otherwise: impl FnOnce() -> Pass<'a>,
    ) -> Pass<'a> {
        let entered = cell.filter(|cell| {
            let state = cell.latch.state();
            cell.slot.load(Relaxed) == bits as u32
                && cell.kind.load(Acquire) == BYTES
                && cell.latch.enter_at_once(state, bits, Claim::Read)
        });
        // The pass is made in one place, so that it can stay in registers.
        let cell = entered.unwrap_or_else(|| ManuallyDrop::new(otherwise()).cell);
        self.pass(cell, Claim::Read)
    }

    pub(super) fn enter(&self, request: Request, id: TypeId) -> Result<Pass<'_>, Obstacle> {
        let (bits, claim) = (request.handle_bits, request.claim);
        let (cell, _) = self.find(bits, id).ok_or(Obstacle::Stale)?;
        for _ in 0..LOOKS_BEFORE_SLEEP {
            match cell.latch.enter_directly(bits, claim) {
                Ok(()) => return Ok(self.pass(cell, claim)),
                Err(Obstacle::Bar) if request.patience != Patience::None => core::hint::spin_loop(),
                Err(_) => break,
            }
        }
        self.lobby.enter(&cell.latch, request)?;
        Ok(self.pass(cell, claim))
    }

    /// Whether the guards that are out on a block leave room for `claim`.
    #[inline]
    pub(super) fn allow(&self, bits: u64, claim: Claim) -> bool {
        (self.cells.get(bits as u32)).is_none_or(|cell| cell.latch.state().allows(claim))
    }

    /// The cell, if it had a block of this generation and type at the state that comes with it.
    #[inline]
    fn find(&self, bits: u64, id: TypeId) -> Option<(&Cell, State)> {
        let cell = self.cells.get(bits as u32)?;
        // In this order, the kind is that of the state's block or of a later one. Whoever sees a
        // later one's also sees that the generation has changed.
        let (state, kind) = (cell.latch.state(), cell.kind.load(Acquire));
        let is_of_type = if id == TypeId::of::<[u8]>() {
            kind == BYTES
        } else {
            self.types.get(kind)?.id.get() == Some(&id)
        };
        (is_of_type && state.names(bits)).then_some((cell, state))
    }

    #[inline]
    fn pass<'a>(&'a self, cell: &'a Cell, claim: Claim) -> Pass<'a> {
        let gates = self;
        Pass { gates, cell, claim }
    }

    #[cold]
    fn tell_of_leaving(&self, cell: &Cell, left: State) {
        if left.is_watched() && cell.latch.end_watch() {
            self.released.store(true, Release);
        }
        if !left.is_guarded() {
            self.wake_waiters(left);
        }
    }

    fn wake_waiters(&self, state: State) {
        if state.is_queued() {
            self.lobby.wake();
        }
    }
}

/// For the holder of the heap's lock. A block that a panic kept from being published has no guard,
/// and may have no cell.
impl Gates {
    /// Lets guards reach a new block.
    pub(super) fn publish(&self, block: &RawBlock) -> Result<(), Error> {
        self.describe_new(block)?
            .latch
            .assign(block.key.bits(), None);
        Ok(())
    }

    /// Like [`publish`](Self::publish), but nobody reaches the block before this writer.
    pub(super) fn publish_to_writer(&self, block: &RawBlock) -> Result<Pass<'_>, Error> {
        let cell = self.describe_new(block)?;
        cell.latch.assign(block.key.bits(), Some(Claim::Write));
        self.lobby.list(&cell.latch, block.key.bits() as u32);
        Ok(self.pass(cell, Claim::Write))
    }

    /// Bars a live block until [`end_change`](Self::end_change), unless it has a guard.
    pub(super) fn begin_change(&self, bits: u64) -> bool {
        (self.latch(bits as u32)).is_none_or(|latch| latch.set_bar(Bar::Changing))
    }

    /// `block` is what the handle names now.
    pub(super) fn end_change(&self, bits: u64, block: Option<RawBlock>) {
        let Some(latch) = self.latch(bits as u32) else {
            return;
        };
        if block.is_none_or(|block| self.describe(&block).is_err()) {
            latch.assign(0, None);
        }
        self.wake_waiters(latch.lift(&[Bar::Changing]));
    }

    /// Calls `visit` with the handle bits of each block that has a guard. It costs a step for each
    /// block that has had one since the last call.
    pub(super) fn for_each_guarded(&self, mut visit: impl FnMut(Key)) {
        self.lobby.sweep(self.cells.indices(), |slot| {
            let guarded = self.latch(slot).filter(|latch| latch.recall());
            guarded
                .inspect(|latch| {
                    visit(Key::of(Handle::<()>::from_bits(
                        latch.state().handle_bits(slot),
                    )))
                })
                .is_some()
        });
    }

    /// No new guard is admitted until [`reopen`](Self::reopen).
    pub(super) fn shut(&self) {
        self.lobby.set_shut(true);
        self.for_each_guarded(drop);
    }

    pub(super) fn reopen(&self) {
        self.lobby.set_shut(false);
    }

    fn describe_new(&self, block: &RawBlock) -> Result<&Cell, Error> {
        // The heap frees a dropped store's blocks by itself, and their cells still name them.
        let latch = self.latch(block.key.bits() as u32);
        if let Some(latch) = latch.filter(|latch| !latch.state().names(0)) {
            latch.assign(0, None);
        }
        self.describe(block)
    }

    fn describe(&self, block: &RawBlock) -> Result<&Cell, Error> {
        let cell = self.cells.get_or_grow(block.key.bits() as u32)?;
        let kind = if block.type_id == TypeId::of::<[u8]>() {
            BYTES
        } else {
            let known = self.types.get_or_grow(block.tag.0.into())?;
            known.id.get_or_init(|| block.type_id);
            known.is_plain.store(block.is_plain, Relaxed);
            block.tag.0.into()
        };
        cell.kind.store(kind, Release);
        cell.slot.store(block.key.bits() as u32, Relaxed);
        cell.start.store(block.start.as_ptr(), Relaxed);
        cell.count.store(block.count, Relaxed);
        Ok(cell)
    }

    fn latch(&self, slot: u32) -> Option<&Latch> {
        self.cells.get(slot).map(|cell| &cell.latch)
    }
}

impl AsRef<dyn Gate> for Arc<Gates> {
    fn as_ref(&self) -> &(dyn Gate + 'static) {
        &**self
    }
}

impl Gate for Gates {
    fn is_held(&self, slot: u32) -> bool {
        self.latch(slot).is_some_and(Latch::watch_if_guarded)
    }

    fn close(&self, slot: u32) -> bool {
        (self.latch(slot)).is_none_or(|latch| latch.set_bar(Bar::Moving))
    }

    fn share(&self, slot: u32) -> bool {
        (self.latch(slot)).is_none_or(|latch| latch.set_bar(Bar::Copying))
    }

    fn open(&self, slot: u32, contents: NonNull<u8>) {
        if let Some(cell) = self.cells.get(slot) {
            cell.start.store(contents.as_ptr(), Relaxed);
            self.wake_waiters(cell.latch.lift(&[Bar::Copying, Bar::Moving]));
        }
    }

    fn take_changed(&self, slot: u32) -> bool {
        self.cells.get(slot).is_some_and(|cell| {
            let known = self.types.get(cell.kind.load(Relaxed));
            // A `Mutex` or an atomic changes through a shared reference.
            let changes_when_read = known.is_some_and(|known| !known.is_plain.load(Relaxed));
            cell.latch.take_changed(changes_when_read)
        })
    }

    fn take_released(&self) -> bool {
        self.released.load(Relaxed) && self.released.swap(false, Acquire)
    }
}
