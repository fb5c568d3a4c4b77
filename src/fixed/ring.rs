//! A single-producer, single-consumer ring buffer of contiguous blocks, like a bip buffer.
//!
//! A block is a header, padding, then its bytes. It never straddles the end of the ring: the
//! producer skips to the start instead, and the skipped bytes count as that block's.
//!
//! Invariants:
//! - `pushed - popped` bytes are taken, and end at the producer's `head`. The consumer touches only
//!   those, and the producer only the rest. Each counter's release store hands bytes over.
//! - `restarted_at` is what `pushed` was before the last block that went at the start. It cannot
//!   change until that block is popped, because the next such block needs the same bytes.

use alloc::sync::Arc;
use core::alloc::Layout;
use core::fmt;
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use scopeguard::{ScopeGuard, guard};

use super::backing::{Address, Backing, RAW_BYTES, Records};
use super::stats::Stats;
use super::wrapper::{Core, Fixed};
use crate::align::{fit_low, padding_for, trim};
use crate::check::CheckError;
use crate::error::Error;

/// The block's address, its size, where the next header is, and the bytes that popping it frees.
type RingHeader = [usize; 4];
const HEADER_LEN: usize = size_of::<RingHeader>();
const GRAIN: usize = 16;

/// First-in-first-out blocks of any size, from one producer thread to one consumer. Neither locks.
///
/// A block has a four-word header, and is rounded up to 16 bytes.
///
/// ```
/// let (mut producer, mut consumer) = reloc_heap::fixed::Ring::new(4096)?.split();
/// std::thread::spawn(move || producer.push(b"draw")).join().unwrap()?;
///
/// assert_eq!(consumer.front(), Some(&b"draw"[..]));
/// assert!(consumer.pop());
/// assert_eq!(consumer.front(), None);
/// # Ok::<(), reloc_heap::Error>(())
/// ```
pub type Ring<'buf> = Fixed<Backing<'buf>, RingCore>;

/// The producer writes all of these counters but `popped`.
#[derive(Default)]
pub struct RingCore {
    range: Range<Address>,
    pushed: AtomicUsize,
    restarted_at: AtomicUsize,
    peak_used_bytes: AtomicUsize,
    refusals: AtomicUsize,
    popped: CachePadded,
}

/// A counter with a cache line to itself. That also starts the rest of its struct on a line.
#[derive(Default)]
#[repr(align(64))]
struct CachePadded(AtomicUsize);

/// The end of a [`Ring`] that allocates.
pub struct Producer<'buf> {
    ring: Arc<Ring<'buf>>,
    head: Address,
}

/// The end of a [`Ring`] that reads and frees.
pub struct Consumer<'buf> {
    ring: Arc<Ring<'buf>>,
    tail: Address,
}

impl<'buf> Ring<'buf> {
    /// The two ends. The bytes last until both are dropped.
    ///
    /// What they share goes in an `Arc`, so the program aborts if the system refuses that.
    #[must_use]
    pub fn split(self) -> (Producer<'buf>, Consumer<'buf>) {
        let start = self.core.range.start;
        let ring = Arc::new(self);
        let producer = Producer {
            ring: Arc::clone(&ring),
            head: start,
        };
        (producer, Consumer { ring, tail: start })
    }

    fn records(&self) -> Records<'_> {
        // SAFETY: the producer writes a header in bytes that are not taken, and the consumer reads
        // it only once it is published.
        unsafe { self.backing.records() }
    }
}

impl Producer<'_> {
    /// Copies `bytes` into a new block, and hands it to the consumer.
    ///
    /// # Errors
    /// As for [`push_with`](Self::push_with).
    #[track_caller]
    pub fn push(&mut self, bytes: &[u8]) -> Result<(), Error> {
        // SAFETY: the copy fills the block, which is new and as long as `bytes`.
        unsafe {
            self.publish(Layout::for_value(bytes), |block| {
                (block.as_ptr()).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
            })
        }
    }

    /// Allocates zeroed bytes in O(1), lets `fill` write them, and hands them to the consumer.
    ///
    /// # Errors
    /// `OutOfMemory`, or `NoRange` if the bytes are free but not in one range. Try again after the
    /// consumer pops: an empty ring takes any block that fits it with its header and padding.
    #[track_caller]
    pub fn push_with<R>(
        &mut self,
        layout: Layout,
        fill: impl FnOnce(&mut [u8]) -> R,
    ) -> Result<R, Error> {
        // SAFETY: the zeroes fill the block, which is new and this long.
        unsafe {
            self.publish(layout, |block| {
                block.write_bytes(0, layout.size());
                fill(NonNull::slice_from_raw_parts(block, layout.size()).as_mut())
            })
        }
    }

    /// # Safety
    /// `fill` initialises the block's bytes.
    #[track_caller]
    unsafe fn publish<R>(
        &mut self,
        layout: Layout,
        fill: impl FnOnce(NonNull<u8>) -> R,
    ) -> Result<R, Error> {
        let (ring, core) = (&*self.ring, &self.ring.core);
        let pushed = core.pushed.load(Relaxed);
        let used = pushed.wrapping_sub(core.popped.0.load(Acquire));
        let (mut spot, mut skipped) = (0..0, 0);
        let place = |layout| {
            let block;
            (block, spot, skipped) = self.find_spot(used, layout)?;
            Some(block)
        };
        // SAFETY: the spot is in the bytes that are not taken, and `&mut self` keeps it.
        let Some(block) = (unsafe { ring.backing.hand_out(layout, RAW_BYTES, place) }) else {
            core.refusals.fetch_add(1, Relaxed);
            return Err(ring.stats().refusal(layout));
        };
        // SAFETY: the spot holds one block, which was never published.
        let if_fill_panics = guard(spot, |spot| unsafe { ring.backing.take_back_all(spot) });
        let filled = fill(block);
        let spot = ScopeGuard::into_inner(if_fill_panics);

        let taken = skipped + (spot.end - spot.start);
        let header: RingHeader = [block.addr().get(), layout.size(), spot.end, taken];
        ring.records().write(spot.start, header);
        if spot.start == core.range.start {
            core.restarted_at.store(pushed, Relaxed);
        }
        let peak = core.peak_used_bytes.load(Relaxed).max(used + taken);
        core.peak_used_bytes.store(peak, Relaxed);
        core.pushed.store(pushed.wrapping_add(taken), Release);
        self.head = spot.end;
        Ok(filled)
    }

    /// The block's address, its bytes from its header to the next, and how many are skipped before them.
    fn find_spot(&self, used: usize, layout: Layout) -> Option<(Address, Range<Address>, usize)> {
        let Range { start, end } = self.ring.core.range;
        let try_at = |header: Address, room: usize, skipped| {
            room.checked_sub(HEADER_LEN)?;
            let block = fit_low(header + HEADER_LEN..header + room, layout)?;
            let block_end = block + layout.size();
            let next = block_end + padding_for(block_end, GRAIN);
            Some((block, header..next, skipped))
        };
        let (free, to_end) = (end - start - used, end - self.head);
        if used == 0 {
            return try_at(start, free, 0);
        }
        try_at(self.head, free.min(to_end), 0)
            .or_else(|| try_at(start, free.checked_sub(to_end)?, to_end))
    }

    /// How full the ring is, and has been, in O(1).
    #[must_use]
    pub fn stats(&self) -> Stats {
        self.ring.stats()
    }

    /// Checks the ring's counters, and its guards and fill bytes if those aids are on.
    ///
    /// # Errors
    /// The first thing found wrong. Safe code cannot cause one.
    pub fn check(&self) -> Result<(), CheckError> {
        self.ring.check()
    }
}

#[cfg(feature = "debug")]
impl Producer<'_> {
    /// See [`Ring::leak_report`](Ring#method.leak_report).
    #[must_use]
    pub fn leak_report(&self) -> crate::aids::LeakReport {
        self.ring.leak_report()
    }

    /// See [`Ring::alloc_timing`](Ring#method.alloc_timing).
    #[must_use]
    pub fn alloc_timing(&self) -> crate::aids::Timing {
        self.ring.alloc_timing()
    }
}

impl Consumer<'_> {
    fn front_header(&self) -> Option<(Address, RingHeader)> {
        let ring = &*self.ring;
        let popped = ring.core.popped.0.load(Relaxed);
        if ring.core.pushed.load(Acquire) == popped {
            return None;
        }
        let restarts = ring.core.restarted_at.load(Relaxed) == popped;
        let at = if restarts {
            ring.core.range.start
        } else {
            self.tail
        };
        Some((at, ring.records().read(at)))
    }

    /// The oldest block, or `None` if the ring is empty.
    #[must_use]
    pub fn front(&self) -> Option<&[u8]> {
        let (_, [block, size, ..]) = self.front_header()?;
        // SAFETY: the producer filled the block, and it stays until `pop`, which takes `&mut self`.
        Some(unsafe {
            NonNull::slice_from_raw_parts(self.ring.backing.pointer(block), size).as_ref()
        })
    }

    /// Frees the oldest block in O(1), and returns whether there was one.
    pub fn pop(&mut self) -> bool {
        let Some((at, [.., next, taken])) = self.front_header() else {
            return false;
        };
        // SAFETY: the range holds the one block, and `&mut self` has ended every reference to it.
        unsafe { self.ring.backing.take_back_all(at..next) };
        self.tail = next;
        let popped = &self.ring.core.popped.0;
        popped.store(popped.load(Relaxed).wrapping_add(taken), Release);
        true
    }

    /// How full the ring is, and has been, in O(1).
    #[must_use]
    pub fn stats(&self) -> Stats {
        self.ring.stats()
    }
}

impl From<Range<Address>> for RingCore {
    fn from(range: Range<Address>) -> Self {
        Self {
            range: trim(range, GRAIN),
            ..Self::default()
        }
    }
}

impl Core for RingCore {
    fn stats(&self) -> Stats {
        // The end that asks cannot change its own counter meanwhile, so the two agree.
        let popped = self.popped.0.load(Acquire);
        Stats {
            capacity: self.range.len(),
            used_bytes: self.pushed.load(Acquire).wrapping_sub(popped),
            peak_used_bytes: self.peak_used_bytes.load(Relaxed),
            refusals: self.refusals.load(Relaxed) as u64,
        }
    }

    /// The headers belong to the consumer, so only the counters can be checked from here.
    fn check(&self, backing: &Backing<'_>) -> Result<(), CheckError> {
        backing.check()?;
        let stats = self.stats();
        let invariant = "a ring counts more bytes than it has";
        let holds = stats.used_bytes <= stats.capacity;
        holds.then_some(()).ok_or(CheckError::Records { invariant })
    }
}

impl fmt::Debug for Ring<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.stats().fmt_as("Ring", f)
    }
}

impl fmt::Debug for Producer<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.stats().fmt_as("Producer", f)
    }
}

impl fmt::Debug for Consumer<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.stats().fmt_as("Consumer", f)
    }
}
