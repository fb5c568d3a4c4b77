//! What holds for every member, checked against a shadow map of the taken addresses.

use std::alloc::Layout;
use std::collections::{BTreeMap, VecDeque};
use std::mem::MaybeUninit;
use std::ops::Range;
use std::ptr::NonNull;

use reloc_heap::Error;
use reloc_heap::fixed::Stats;

use super::members::{Kind, Member, Order, Recipe, Source};
use crate::common::{layout, pattern};

pub struct Shadowed<'buf> {
    recipe: Recipe,
    member: Box<dyn Member + 'buf>,
    bounds: Range<usize>,
    /// From start to end.
    taken: BTreeMap<usize, usize>,
    live: VecDeque<(NonNull<u8>, Vec<u8>)>,
    refusals: u64,
    peak_used_bytes: usize,
    rng: fastrand::Rng,
}

impl<'buf> Shadowed<'buf> {
    pub fn new(recipe: Recipe, source: Source<'buf>) -> Self {
        let bounds = match &source {
            Source::Owned(_) => 0..usize::MAX,
            Source::Lent(buffer) => buffer.as_ptr().addr()..buffer.as_ptr().addr() + buffer.len(),
        };
        Self {
            recipe,
            member: recipe.build(source),
            bounds,
            taken: BTreeMap::new(),
            live: VecDeque::new(),
            refusals: 0,
            peak_used_bytes: 0,
            rng: fastrand::Rng::with_seed(7),
        }
    }

    fn alloc(&mut self, request: Layout) -> Result<(), Error> {
        let (layout, kind) = (self.recipe.served(request), self.recipe.kind);
        let used_before = self.member.reports().stats().used_bytes;
        let outcome = self.member.alloc(layout);
        let stats = self.member.reports().stats();
        self.refusals += u64::from(outcome.is_err());
        self.peak_used_bytes = self.peak_used_bytes.max(stats.used_bytes);
        assert_eq!(stats.refusals, self.refusals, "{kind:?}");
        assert_eq!(stats.peak_used_bytes, self.peak_used_bytes, "{kind:?}");
        assert!(stats.used_bytes <= stats.capacity, "{kind:?}");
        let block = outcome.inspect_err(|_| assert_eq!(stats.used_bytes, used_before))?;

        let (start, end) = (block.addr().get(), block.addr().get() + layout.size());
        assert!(stats.used_bytes >= used_before + layout.size(), "{kind:?}");
        assert!(start.is_multiple_of(layout.align()), "{kind:?} {layout:?}");
        assert!(
            self.bounds.start <= start && end <= self.bounds.end,
            "{kind:?}"
        );
        if start < end {
            let below = self.taken.range(..end).next_back();
            assert!(
                below.is_none_or(|(_, &end)| end <= start),
                "{kind:?} overlaps"
            );
            self.taken.insert(start, end);
        }
        let bytes = pattern(self.rng.u64(..), layout.size());
        // SAFETY: the block is new, and this long.
        unsafe { block.as_ptr().copy_from(bytes.as_ptr(), bytes.len()) };
        self.live.push_back((block, bytes));
        Ok(())
    }

    /// Frees the fewest blocks that the member can.
    fn free_some(&mut self) {
        let going = match self.recipe.order() {
            _ if self.live.is_empty() => return,
            Order::AllAtOnce => 0..self.live.len(),
            Order::OldestFirst => 0..1,
            Order::Any => {
                self.live.swap(0, self.rng.usize(..self.live.len()));
                0..1
            }
        };
        let first = self.live[0].0;
        for (block, bytes) in self.live.drain(going) {
            // SAFETY: the block is live, and was filled.
            let held = unsafe { NonNull::slice_from_raw_parts(block, bytes.len()).as_ref() };
            assert!(held == bytes, "{:?} lost bytes", self.recipe.kind);
            if !bytes.is_empty() {
                self.taken.remove(&block.addr().get());
            }
        }
        // SAFETY: the block is live, and it is its turn.
        unsafe { self.member.free(first) };
    }

    pub fn free_all(&mut self) {
        while !self.live.is_empty() {
            self.free_some();
        }
        self.member.reports().check().unwrap();
        let used_bytes = self.member.reports().stats().used_bytes;
        assert_eq!(used_bytes, 0, "{:?}", self.recipe.kind);
    }

    pub fn churn(&mut self, steps: usize) {
        for step in 0..steps {
            let largest = 1 << self.rng.u32(..12);
            let request = layout(self.rng.usize(..largest), 1 << self.rng.u32(..8));
            let refused = self.alloc(request).is_err();
            let frees_singly = self.recipe.order() != Order::AllAtOnce;
            if refused || (frees_singly && self.rng.u32(..3) == 0) {
                (0..self.rng.u32(1..3)).for_each(|_| self.free_some());
            }
            if step % 128 == 0 {
                self.member.reports().check().unwrap();
            }
        }
    }

    pub fn stats(&self) -> Stats {
        self.member.reports().stats()
    }

    fn count_until_full(&mut self, request: Layout) -> usize {
        let count = (0..).take_while(|_| self.alloc(request).is_ok()).count();
        self.free_all();
        count
    }
}

#[test]
fn blocks_stay_apart_aligned_and_whole_under_churn() {
    for slot in [layout(1, 1), layout(3, 1), layout(6, 2), layout(40, 32)] {
        for recipe in Recipe::all(slot) {
            let mut buffer = vec![MaybeUninit::uninit(); 5000];
            for source in [Source::Owned(80 << 10), Source::Lent(&mut buffer[3..])] {
                let mut shadowed = Shadowed::new(recipe, source);
                shadowed.churn(5000);
                shadowed.free_all();
            }
        }
    }
}

#[test]
fn every_power_of_two_alignment_is_honoured() {
    for align in (0..=21).map(|power| 1 << power) {
        for recipe in Recipe::all(layout(24, align)) {
            let mut shadowed = Shadowed::new(recipe, Source::Owned(4 * align + 4096));
            for _ in 0..3 {
                shadowed.alloc(layout(24, align)).unwrap();
            }
            shadowed.free_all();
        }
    }
}

#[test]
fn huge_request_is_refused_and_changes_nothing() {
    let most = isize::MAX as usize;
    let huge = [
        (most, 1),
        (most - 15, 16),
        (most - 4095, 4096),
        (0, most + 1),
        (1, most / 2 + 1),
    ];
    for request in huge.map(|(size, align)| layout(size, align)) {
        for recipe in Recipe::all(request) {
            let mut buffer = [MaybeUninit::uninit(); 4096];
            let mut member = recipe.build(Source::Lent(&mut buffer));
            assert!(member.alloc(request).is_err(), "{:?}", recipe.kind);
            let stats = member.reports().stats();
            assert_eq!((stats.used_bytes, stats.refusals), (0, 1));
            member.reports().check().unwrap();
        }
    }
}

#[test]
fn zero_size_blocks_are_aligned_and_write_nothing() {
    for recipe in Recipe::all(layout(0, 64)) {
        let mut shadowed = Shadowed::new(recipe, Source::Owned(64 << 10));
        for _ in 0..20 {
            shadowed.alloc(layout(0, 64)).unwrap();
            shadowed.alloc(layout(5, 1)).unwrap();
        }
        shadowed.free_all();
    }
}

#[test]
fn tiny_buffer_at_any_address_is_never_overrun() {
    const FENCE: u8 = 0xA5;
    for recipe in Recipe::all(layout(8, 8)) {
        Shadowed::new(recipe, Source::Owned(0)).churn(10);
        for (start, len) in (32..49).flat_map(|start| (0..100).map(move |len| (start, len))) {
            let mut buffer = [MaybeUninit::new(FENCE); 200];
            let mut shadowed = Shadowed::new(recipe, Source::Lent(&mut buffer[start..][..len]));
            shadowed.count_until_full(layout(1, 1));
            shadowed.churn(10);
            drop(shadowed);
            let mut outside = buffer[..start].iter().chain(&buffer[start + len..]);
            // SAFETY: the bytes outside the lent part were initialised.
            assert!(outside.all(|byte| unsafe { byte.assume_init() } == FENCE));
        }
    }
}

#[test]
fn whole_capacity_allocates_again_after_churn() {
    const CAPACITY: usize = 128 << 10;
    for recipe in Recipe::all(layout(48, 16)) {
        let mut shadowed = Shadowed::new(recipe, Source::Owned(CAPACITY));
        let when_new = shadowed.count_until_full(layout(48, 16));
        assert!(when_new >= CAPACITY / 48 / 2, "{:?}", recipe.kind);
        shadowed.churn(5000);
        shadowed.free_all();
        if !matches!(recipe.kind, Kind::Pool | Kind::SmallObjects) {
            let records = CAPACITY / 512 + 32;
            shadowed.alloc(layout(CAPACITY - records, 16)).unwrap();
            shadowed.free_all();
        }
        // Where pages lie decides which scraps between them hold one more block.
        let afterwards = shadowed.count_until_full(layout(48, 16));
        assert!(afterwards >= when_new - when_new / 100, "{:?}", recipe.kind);
    }
}

#[test]
fn freed_block_serves_the_same_request_when_nothing_else_is_free() {
    for size in [1, 24, 200, 264, 1000, 4099] {
        let recipes = Recipe::all(layout(size, 1)).filter(|recipe| recipe.order() == Order::Any);
        for recipe in recipes {
            let mut shadowed = Shadowed::new(recipe, Source::Owned(64 << 10));
            while shadowed.alloc(layout(size, 1)).is_ok() {}
            for _ in 0..50 {
                shadowed.free_some();
                shadowed.alloc(layout(size, 1)).unwrap();
            }
        }
    }
}

#[test]
fn exhaustion_says_what_was_asked_and_what_to_change() {
    for recipe in Recipe::all(layout(200, 8)) {
        let mut member = recipe.build(Source::Owned(150));
        let message = member.alloc(layout(200, 8)).unwrap_err().to_string();
        assert!(message.starts_with("cannot fit 200 B: only "), "{message}");
        assert!(message.ends_with("raise the capacity"), "{message}");
    }
}
