//! Builds a heap, and runs its ticks.

use core::cell::RefCell;
use core::ffi::c_void;
use core::mem::MaybeUninit;
use core::ptr;

use super::blocks::rh_handle;
use super::budget::{goal_of, rh_budget, rh_budget_unlimited, rh_goal, rh_report, tell};
use super::call::{Object, change, create, destroy};
use super::error::{Failure, rh_error};
use super::trace::Traced;
use crate::error::Error;
use crate::heap::{Heap, HeapBuilder, Hook, Moved};
use crate::memory::try_box;

/// A compacting heap, whose blocks are named by handles.
pub struct rh_heap(RefCell<Traced<Heap>>);

impl Object for rh_heap {
    type State = Traced<Heap>;

    #[inline]
    fn state(&self) -> &RefCell<Self::State> {
        &self.0
    }
}

/// A block that has a new address.
#[repr(C)]
pub struct rh_moved {
    pub block: rh_handle,
    /// Nothing may be read there any more.
    pub from: *mut c_void,
    /// It may be read and written until the block next moves or is freed.
    pub to: *mut c_void,
    pub size: usize,
}

/// Guard bytes around each block, which are checked when it moves or is freed.
pub const RH_DEBUG_GUARDS: u32 = 1;
/// New and freed memory is filled, and a write after a free is caught.
pub const RH_DEBUG_FILL: u32 = 2;
/// Every tick moves every block that can move, so that a stale pointer shows at once.
pub const RH_DEBUG_SCRAMBLE: u32 = 4;

/// The settings of a heap. Start from `rh_config_default()`.
#[repr(C)]
pub struct rh_config {
    /// The bytes of a fixed heap, or 0 for an elastic one, which grows and shrinks with its blocks.
    pub capacity: usize,
    /// If set, the `capacity` bytes that the blocks lie in. They must outlast the heap.
    pub buffer: *mut c_void,
    /// The most that an elastic heap may grow to, or 0.
    pub limit: usize,
    /// How many blocks can be live at once, or 0 for a number that suits the capacity.
    pub max_blocks: usize,
    /// Bytes that the pinned region has to itself. With 0 it takes what it needs of the capacity.
    pub pinned_capacity: usize,
    pub goal: rh_goal,
    /// `RH_DEBUG_` flags, for a library that was built with `RELOC_HEAP_DEBUG`.
    pub debug: u32,
    /// What one allocation, resize or long pin may spend on moving other blocks. The default is unlimited.
    pub alloc_budget: rh_budget,
    /// If set, it is called after every move. It must return, and cannot call the heap.
    ///
    /// So that no write through its pointers is lost, blocks then move only whole. One that is larger than a
    /// tick's budget stays where it is, where it would otherwise be copied over several ticks.
    pub on_move: Option<unsafe extern "C" fn(context: *mut c_void, moved: *const rh_moved)>,
    pub on_move_context: *mut c_void,
}

/// An elastic heap.
#[unsafe(no_mangle)]
pub extern "C" fn rh_config_default() -> rh_config {
    rh_config {
        capacity: 0,
        buffer: ptr::null_mut(),
        limit: 0,
        max_blocks: 0,
        pinned_capacity: 0,
        goal: 0,
        debug: 0,
        alloc_budget: rh_budget_unlimited(),
        on_move: None,
        on_move_context: ptr::null_mut(),
    }
}

impl rh_config {
    /// # Safety
    /// The buffer is null, or is the heap's for as long as that lives.
    unsafe fn builder(&self) -> Result<HeapBuilder, Failure> {
        Error::check_limit("a capacity", self.capacity, Heap::MAX_CAPACITY)?;
        let mut builder = match (self.capacity, self.buffer.is_null()) {
            (0, true) => Heap::elastic(),
            (0, false) => return Err(Failure::Argument("a buffer needs its size in `capacity`")),
            (capacity, true) => Heap::builder(capacity),
            (len, false) => {
                // SAFETY: the caller's promise.
                HeapBuilder::from_buffer(unsafe {
                    core::slice::from_raw_parts_mut(self.buffer.cast(), len)
                })
            }
        };
        builder = match self.pinned_capacity {
            0 => builder.share_capacity(),
            bytes => builder.pinned_capacity(bytes),
        };
        if self.limit > 0 {
            builder = builder.limit(self.limit);
        }
        if self.max_blocks > 0 {
            builder = builder.max_blocks(self.max_blocks);
        }
        if let Some(goal) = goal_of(self.goal)? {
            builder = builder.goal(goal);
        }
        let builder = builder.max_types(0).alloc_budget(self.alloc_budget.into());
        with_debug_checks(builder.copy_in_pieces(self.on_move.is_none()), self.debug)
    }
}

fn with_debug_checks(builder: HeapBuilder, flags: u32) -> Result<HeapBuilder, Failure> {
    match flags {
        0 => Ok(builder),
        _ if flags & !(RH_DEBUG_GUARDS | RH_DEBUG_FILL | RH_DEBUG_SCRAMBLE) != 0 => Err(
            Failure::Argument("`debug` has a bit that is no RH_DEBUG_ flag"),
        ),
        #[cfg(feature = "debug")]
        _ => Ok(builder.aids(
            (crate::aids::Aids::NONE.guards(flags & RH_DEBUG_GUARDS != 0))
                .fill(flags & RH_DEBUG_FILL != 0)
                .scramble(flags & RH_DEBUG_SCRAMBLE != 0),
        )),
        #[cfg(not(feature = "debug"))]
        _ => Err(Failure::Argument(
            "`debug` needs a library that was built with RELOC_HEAP_DEBUG",
        )),
    }
}

/// Makes a heap.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_heap_new(
    config: Option<&rh_config>,
    heap: Option<&mut MaybeUninit<*mut rh_heap>>,
) -> rh_error {
    create(heap, "heap", || {
        let config = config.ok_or(Failure::Null("config"))?;
        // SAFETY: the header asks that of the buffer.
        let mut heap = unsafe { config.builder() }?.build()?;
        if let Some(on_move) = config.on_move {
            // Which threads may use the context is up to whoever passes the heap to them.
            let context = config.on_move_context.expose_provenance();
            let listener = try_box(move |moved: Moved| {
                let [from, to] = [moved.from, moved.to].map(|it| it.as_ptr().cast());
                let moved = rh_moved {
                    block: moved.handle_bits,
                    from,
                    to,
                    size: moved.len,
                };
                // SAFETY: the function is the caller's, for this context.
                unsafe { on_move(ptr::with_exposed_provenance_mut(context), &moved) }
            })?;
            heap.set_hook(Hook::OnMove(Some(listener)));
        }
        Ok(rh_heap(Traced::new(heap)))
    })
}

/// Frees the heap with all of its blocks, pinned or not. Null does nothing.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_heap_destroy(heap: *mut rh_heap) -> rh_error {
    // SAFETY: the invariants of this module.
    unsafe { destroy(heap) }
}

/// Moves a few blocks, within the budget. Call this tick once a frame. `report` may be null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_defrag(
    heap: *mut rh_heap,
    budget: rh_budget,
    report: Option<&mut MaybeUninit<rh_report>>,
) -> rh_error {
    // SAFETY: the invariants of this module.
    unsafe { change(heap, |it| tell(it.heap.defrag(budget.into()), report)) }
}

/// Packs the heap at once, for a loading screen. It moves blocks. `report` may be null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_compact(
    heap: *mut rh_heap,
    report: Option<&mut MaybeUninit<rh_report>>,
) -> rh_error {
    // SAFETY: the invariants of this module.
    unsafe { change(heap, |it| tell(it.heap.compact(), report)) }
}

/// Gives the free pages back to the system. `bytes`, which may be null, gets their size.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rh_trim(
    heap: *mut rh_heap,
    bytes: Option<&mut MaybeUninit<usize>>,
) -> rh_error {
    let trim = |it: &mut Traced<Heap>| {
        bytes
            .unwrap_or(&mut MaybeUninit::uninit())
            .write(it.heap.trim());
        Ok(())
    };
    // SAFETY: the invariants of this module.
    unsafe { change(heap, trim) }
}
