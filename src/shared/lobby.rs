//! Where guards wait their turn.
//!
//! A block's first guard also comes through here, and puts the block on a list. Later ones enter
//! directly. So every block that has a guard is listed, and it takes only a walk of that list to
//! count the guards or to keep new ones out.

#![forbid(unsafe_code)]

use std::sync::PoisonError;
use std::time::Duration;
use std::vec::Vec;

use super::atomics::{Condvar, IS_MODEL, Mutex, MutexGuard};
use super::latch::{Claim, Latch, Obstacle, State};
use crate::clock::Instant;

/// The first and the longest spell for which a waiting writer keeps new readers out.
const FIRST_SPELL: Duration = Duration::from_millis(1);
const LONGEST_SPELL: Duration = Duration::from_millis(128);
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
pub(super) struct Request {
    pub(super) handle_bits: u64,
    pub(super) claim: Claim,
    pub(super) patience: Patience,
}

impl Request {
    fn slot(self) -> u32 {
        self.handle_bits as u32
    }
}

struct Waiter {
    ticket: u64,
    request: Request,
    since: Instant,
}

#[derive(Default)]
struct Book {
    /// In the order of arrival.
    waiters: Vec<Waiter>,
    next_ticket: u64,
    listed: Vec<u32>,
    /// The system refused memory for the list, so the next sweep looks at every slot.
    is_list_partial: bool,
    is_shut: bool,
}

enum Turn {
    Now,
    /// It may join readers that are in, but not go before the writer that waits for them.
    WithReaders,
    /// Worth another look after this long, or when woken.
    Later(Option<Duration>),
}

#[derive(Default)]
pub(super) struct Lobby {
    book: Mutex<Book>,
    changed: Condvar,
}

impl Lobby {
    pub(super) fn enter(&self, latch: &Latch, request: Request) -> Result<(), Obstacle> {
        let mut book = self.book();
        let mut ticket = book.next_ticket;
        let mut is_queued = false;
        let outcome = loop {
            let turn = book.turn(ticket, request);
            let is_its_turn = |state: State| match turn {
                Turn::Now => !book.is_shut,
                Turn::WithReaders => !book.is_shut && state.has_readers(),
                Turn::Later(_) => false,
            };
            let outcome = latch.enter_if(request.handle_bits, request.claim, is_its_turn);
            match (outcome, request.patience, &turn) {
                (Ok(()) | Err(Obstacle::Stale | Obstacle::TooManyReaders), ..)
                | (_, Patience::None, _)
                | (Err(Obstacle::Guard), Patience::Brief, _) => break outcome,
                (_, Patience::Brief, Turn::Later(_)) => break Err(Obstacle::Guard),
                _ if is_queued => book = self.wait(book, turn),
                _ => {
                    if book.waiters.try_reserve(1).is_err() {
                        book = self.wait(book, Turn::Later(Some(POLL)));
                        ticket = book.next_ticket;
                        continue;
                    }
                    // Whoever makes way from now on wakes us. One more try covers those before.
                    book.enqueue(request);
                    latch.set_queued(true);
                    is_queued = true;
                }
            }
        };
        if outcome.is_ok() {
            book.list(latch, request.slot());
        }
        if is_queued {
            book.waiters.retain(|waiter| waiter.ticket != ticket);
            latch.set_queued(book.waiting_for(request.slot()).next().is_some());
            self.changed.notify_all();
        }
        outcome
    }

    /// For a block that was made with a guard, while the lobby is open.
    pub(super) fn list(&self, latch: &Latch, slot: u32) {
        self.book().list(latch, slot);
    }

    #[cold]
    pub(super) fn wake(&self) {
        drop(self.book());
        self.changed.notify_all();
    }

    /// Keeps on the list the slots for which `is_guarded` holds. It must [recall](Latch::recall) them.
    pub(super) fn sweep(
        &self,
        all_slots: impl Iterator<Item = u32>,
        mut is_guarded: impl FnMut(u32) -> bool,
    ) {
        let mut book = self.book();
        if core::mem::take(&mut book.is_list_partial) {
            // The lock stays held, or a guard could list a slot that this walk lists too.
            book.listed.clear();
            let guarded = all_slots.filter(|&slot| is_guarded(slot));
            return guarded.for_each(|slot| book.add_to_list(slot));
        }
        // Guards go on meanwhile, and begin a list of their own.
        let mut listed = core::mem::take(&mut book.listed);
        drop(book);
        listed.retain(|&slot| is_guarded(slot));
        let mut book = self.book();
        let newer = core::mem::replace(&mut book.listed, listed);
        newer.into_iter().for_each(|slot| book.add_to_list(slot));
    }

    /// While the lobby is shut, it admits nobody.
    pub(super) fn set_shut(&self, is_shut: bool) {
        let mut book = self.book();
        book.is_shut = is_shut;
        if !is_shut && !book.waiters.is_empty() {
            self.changed.notify_all();
        }
    }

    fn book(&self) -> MutexGuard<'_, Book> {
        self.book.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn wait<'a>(&self, book: MutexGuard<'a, Book>, turn: Turn) -> MutexGuard<'a, Book> {
        if let Turn::Later(Some(time)) = turn {
            let woken = self.changed.wait_timeout(book, time);
            woken.unwrap_or_else(PoisonError::into_inner).0
        } else {
            let woken = self.changed.wait(book);
            woken.unwrap_or_else(PoisonError::into_inner)
        }
    }
}

impl Book {
    fn list(&mut self, latch: &Latch, slot: u32) {
        if latch.list() {
            self.add_to_list(slot);
        }
    }

    fn add_to_list(&mut self, slot: u32) {
        match self.listed.try_reserve(1) {
            Ok(()) => self.listed.push(slot),
            Err(_) => self.is_list_partial = true,
        }
    }

    fn enqueue(&mut self, request: Request) {
        self.waiters.push(Waiter {
            ticket: self.next_ticket,
            request,
            since: Instant::now(),
        });
        self.next_ticket += 1;
    }

    fn waiting_for(&self, slot: u32) -> impl Iterator<Item = &Waiter> {
        (self.waiters.iter()).filter(move |waiter| waiter.request.slot() == slot)
    }

    fn turn(&self, ticket: u64, request: Request) -> Turn {
        let in_the_way = self.waiting_for(request.slot()).find(|waiter| {
            waiter.ticket < ticket
                && waiter.request.handle_bits == request.handle_bits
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
/// It does so in spells that double, each followed by a pause of the same length.
fn turn_behind(mut waited: Duration) -> Turn {
    let mut spell = FIRST_SPELL;
    while waited >= 2 * spell {
        waited -= 2 * spell;
        spell = LONGEST_SPELL.min(2 * spell);
    }
    match spell.checked_sub(waited) {
        Some(rest) => Turn::Later(Some(rest)),
        None => Turn::WithReaders,
    }
}
