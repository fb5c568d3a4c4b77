//! Where guards wait their turn: a ticket queue for all blocks, behind one mutex.

#![forbid(unsafe_code)]

use std::sync::PoisonError;
use std::time::Duration;
use std::vec::Vec;

use super::atomics::Ordering::{Acquire, Release, SeqCst};
use super::atomics::{AtomicBool, Condvar, IS_MODEL, Mutex, MutexGuard, fence};
use super::latch::{Claim, Denial, Latch, LatchState};
use crate::clock::Instant;
use crate::space::{Key, SlotIndex};

/// The first and the longest interval for which a waiting writer keeps new readers out.
const FIRST_INTERVAL: Duration = Duration::from_millis(1);
const LONGEST_INTERVAL: Duration = Duration::from_millis(128);
/// How often a thread looks again if the system has no memory to queue it.
const POLL: Duration = Duration::from_millis(1);

/// What a thread is ready to wait for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Patience {
    /// It holds the heap's lock, so it might wait for itself.
    None,
    /// For a move or a batch, but not for a guard.
    Brief,
    Endless,
}

#[derive(Clone, Copy)]
pub(super) struct LockRequest {
    pub(super) key: Key,
    pub(super) claim: Claim,
    pub(super) patience: Patience,
}

struct Waiter {
    ticket: u64,
    request: LockRequest,
    since: Instant,
}

#[derive(Default)]
struct Waiters {
    /// In the order of arrival.
    waiters: Vec<Waiter>,
    next_ticket: u64,
}

enum Turn {
    Now,
    /// It may join readers that are in, but not go before the writer that waits for them.
    WithReaders,
    /// Worth another look after this long, or when woken.
    Later(Option<Duration>),
}

#[derive(Default)]
pub(super) struct WaitQueue {
    queue: Mutex<Waiters>,
    changed: Condvar,
    /// It changes under the mutex.
    is_shut: AtomicBool,
}

impl WaitQueue {
    /// `on_entry` gets the state that the guard found, before the queue can be shut.
    pub(super) fn enter(
        &self,
        latch: &Latch,
        request: LockRequest,
        on_entry: impl FnOnce(LatchState),
    ) -> Result<(), Denial> {
        let mut queue = self.queue();
        let mut ticket = queue.next_ticket;
        let mut is_queued = false;
        let outcome = loop {
            let turn = queue.turn(ticket, request);
            let is_its_turn = |state: LatchState| match turn {
                Turn::Now => !self.is_shut(),
                Turn::WithReaders => !self.is_shut() && state.has_readers(),
                Turn::Later(_) => false,
            };
            let outcome = latch.enter_if(request.key, request.claim, is_its_turn);
            match (outcome, request.patience, &turn) {
                (Ok(_) | Err(Denial::Stale | Denial::TooManyReaders), ..)
                | (_, Patience::None, _)
                | (Err(Denial::Guarded), Patience::Brief, _) => break outcome,
                (_, Patience::Brief, Turn::Later(_)) => break Err(Denial::Guarded),
                _ if is_queued => queue = self.wait(queue, turn),
                _ => {
                    if queue.waiters.try_reserve(1).is_err() {
                        queue = self.wait(queue, Turn::Later(Some(POLL)));
                        ticket = queue.next_ticket;
                        continue;
                    }
                    // Whoever makes way from now on wakes us. One more try covers those before.
                    queue.enqueue(request);
                    latch.set_queued(true);
                    is_queued = true;
                }
            }
        };
        let outcome = outcome.map(on_entry);
        if is_queued {
            queue.waiters.retain(|waiter| waiter.ticket != ticket);
            latch.set_queued(queue.waiting_for(request.key.index).next().is_some());
            self.changed.notify_all();
        }
        outcome
    }

    #[cold]
    pub(super) fn wake(&self) {
        drop(self.queue());
        self.changed.notify_all();
    }

    #[inline]
    pub(super) fn is_shut(&self) -> bool {
        self.is_shut.load(Acquire)
    }

    /// While it is shut, no guard is admitted. One that does not come through here looks after it has its latch.
    pub(super) fn set_shut(&self, is_shut: bool) {
        let queue = self.queue();
        self.is_shut.store(is_shut, Release);
        if is_shut {
            fence(SeqCst);
        } else if !queue.waiters.is_empty() {
            self.changed.notify_all();
        }
    }

    fn queue(&self) -> MutexGuard<'_, Waiters> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn wait<'a>(&self, queue: MutexGuard<'a, Waiters>, turn: Turn) -> MutexGuard<'a, Waiters> {
        if let Turn::Later(Some(time)) = turn {
            let woken = self.changed.wait_timeout(queue, time);
            woken.unwrap_or_else(PoisonError::into_inner).0
        } else {
            let woken = self.changed.wait(queue);
            woken.unwrap_or_else(PoisonError::into_inner)
        }
    }
}

impl Waiters {
    fn enqueue(&mut self, request: LockRequest) {
        self.waiters.push(Waiter {
            ticket: self.next_ticket,
            request,
            since: Instant::now(),
        });
        self.next_ticket += 1;
    }

    fn waiting_for(&self, slot: SlotIndex) -> impl Iterator<Item = &Waiter> {
        (self.waiters.iter()).filter(move |waiter| waiter.request.key.index == slot)
    }

    fn turn(&self, ticket: u64, request: LockRequest) -> Turn {
        let in_the_way = self.waiting_for(request.key.index).find(|waiter| {
            waiter.ticket < ticket
                && waiter.request.key == request.key
                && (request.claim == Claim::Write || waiter.request.claim == Claim::Write)
        });
        match (in_the_way, request.claim, request.patience) {
            (None, ..) | (_, Claim::Read, Patience::None | Patience::Brief) => Turn::Now,
            (Some(writer), Claim::Read, _) if !IS_MODEL => turn_behind(writer.since.elapsed()),
            _ => Turn::Later(None),
        }
    }
}

/// A reader's turn, behind a writer that has waited this long.
///
/// The writer may be waiting for a guard of this very reader, so it cannot keep readers out for good.
/// It does so in intervals that double, each followed by a pause of the same length.
fn turn_behind(mut waited: Duration) -> Turn {
    let mut interval = FIRST_INTERVAL;
    while waited >= 2 * interval {
        waited -= 2 * interval;
        interval = LONGEST_INTERVAL.min(2 * interval);
    }
    match interval.checked_sub(waited) {
        Some(rest) => Turn::Later(Some(rest)),
        None => Turn::WithReaders,
    }
}
