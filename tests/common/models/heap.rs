//! Runs calls on a heap and on generational-arena, and holds the heap to every promise.

use std::alloc::Layout;
use std::collections::HashMap;
use std::mem::MaybeUninit;
use std::sync::{Arc, Mutex};

use generational_arena::{Arena, Index};
use reloc_heap::{Error, Goal, Handle, Heap, Report, Span, SpanKind, Status};

use super::heap_calls::{CALL_BYTES, Call, Limits, Pick, Setup, Source};
use crate::common::{Census, Tracked, layout, pattern};

/// It has a destructor and changes through `&`, and is long enough to be copied in pieces.
type Value = (Tracked, Mutex<[u8; 600]>);

#[derive(Clone, Copy, Debug)]
enum AnyHandle {
    Bytes(Handle<[u8]>),
    Text(Handle<str>),
    Value(Handle<Value>),
}

macro_rules! with {
    ($any:expr, $handle:ident => $call:expr) => {
        match $any {
            AnyHandle::Bytes($handle) => $call,
            AnyHandle::Text($handle) => $call,
            AnyHandle::Value($handle) => $call,
        }
    };
}

struct Expected {
    contents: Vec<u8>,
    align: usize,
    pins: usize,
    in_pinned_region: bool,
    /// It may still lie beside the pinned region.
    was_pinned_long: bool,
    /// Set while the block may not move.
    fixed_address: Option<usize>,
}

pub struct Model {
    heap: Heap,
    setup: Setup,
    arena: Arena<Expected>,
    live: Vec<(AnyHandle, Index)>,
    stale: Vec<(AnyHandle, Index)>,
    /// Where each block is by the word of `on_move`, by handle bits.
    told: Arc<Mutex<HashMap<u64, usize>>>,
    census: Census,
    serial: u64,
    /// Ticks may keep a hole beside a block that was refused growth.
    has_refused_growth: bool,
}

/// The first chunk is the setup, and each other a call.
pub fn run(chunks: &[[u8; CALL_BYTES]]) {
    let Some((&setup, calls)) = chunks.split_first() else {
        return;
    };
    let mut model = Model::new(Setup::decode(setup));
    for &call in calls {
        model.apply(Call::decode(call, model.setup));
        model.compare();
    }
    let census = model.census.clone();
    drop(model);
    assert_eq!(census.alive(), 0);
}

impl Model {
    fn new(mut setup: Setup) -> Self {
        let builder = match setup.is_elastic {
            true => Heap::elastic().limit(setup.capacity),
            false => Heap::builder(setup.capacity),
        };
        let builder = builder
            .max_blocks(setup.max_blocks)
            .goal(setup.goal)
            .alloc_budget(setup.alloc_limits.budget())
            .pinned_capacity(8192);
        let builder = if setup.shares_capacity {
            builder.share_capacity()
        } else {
            builder
        };
        setup.aids *= u8::from(cfg!(feature = "debug"));
        #[cfg(feature = "debug")]
        let builder = builder.aids(
            (reloc_heap::aids::Aids::NONE.guards(setup.aids & 1 != 0))
                .fill(setup.aids & 2 != 0)
                .leaks(setup.aids & 4 != 0),
        );
        let mut heap = builder.build().unwrap();
        let told = Arc::new(Mutex::new(HashMap::new()));
        let listener = Arc::clone(&told);
        heap.on_move(move |moved| {
            let mut told = listener.lock().unwrap();
            let earlier = told.insert(moved.handle_bits, moved.to.addr().get());
            assert_eq!(earlier, Some(moved.from.addr().get()));
        });
        Self {
            heap,
            setup,
            arena: Arena::new(),
            live: Vec::new(),
            stale: Vec::new(),
            told,
            census: Census::default(),
            serial: 0,
            has_refused_growth: false,
        }
    }

    /// Guards take room that the model does not count.
    fn sizes_are_exact(&self) -> bool {
        self.setup.aids & 1 == 0
    }

    fn pick(&self, pick: Pick) -> Option<(AnyHandle, Index)> {
        self.live.get(pick.checked_rem(self.live.len())?).copied()
    }

    fn address(&self, any: AnyHandle) -> usize {
        with!(any, handle => std::ptr::from_ref(&self.heap[handle]).addr())
    }

    fn apply(&mut self, call: Call) {
        self.serial += 1;
        match call {
            Call::Add(source, layout) => _ = self.add(source, layout),
            Call::AddLargestFree => self.add_largest_free(),
            Call::Free(pick) | Call::Remove(pick) => {
                self.free(pick, matches!(call, Call::Remove(_)))
            }
            Call::Resize(pick, len) => self.resize(pick, len),
            Call::Write(pick) => self.write(pick),
            Call::Swap(first, second) => self.swap(first, second),
            Call::Pin(pick) => self.pin(pick),
            Call::PinLong(pick) => self.pin_long(pick),
            Call::Unpin(pick) => self.unpin(pick),
            Call::Defrag(limits) => _ = self.spend(limits, |heap| heap.defrag(limits.budget())),
            Call::Settle(limits) => self.settle(Limits {
                time: None,
                ..limits
            }),
            Call::MakeRoom(layout, limits) => self.make_room(layout, limits),
            Call::Compact => self.compact(),
            Call::Trim => _ = self.heap.trim(),
            Call::Retain => {
                let result = self.heap.retain::<[u8]>(|_, bytes| bytes.len() % 2 == 0);
                let is_bytes = |any| matches!(any, AnyHandle::Bytes(_));
                self.free_many(result, is_bytes, |block| block.contents.len() % 2 == 1);
            }
            Call::Clear => {
                let result = self.heap.clear();
                self.free_many(result, |_| true, |_| true);
            }
            Call::Forge(noise) => self.forge(noise),
        }
    }

    fn add(&mut self, source: Source, request: Layout) -> bool {
        let (before, heap) = (self.heap.stats(), &mut self.heap);
        let mut contents = pattern(self.serial, request.size());
        let mut asked = layout(request.size(), 1);
        let result = match source {
            Source::Alloc | Source::AllocPinned => {
                asked = request;
                let is_movable = matches!(source, Source::Alloc);
                let handle = if is_movable {
                    heap.alloc(request)
                } else {
                    heap.alloc_pinned(request)
                };
                handle.map(|handle| {
                    assert!(heap[handle].iter().all(|&byte| byte == 0));
                    heap[handle].copy_from_slice(&contents);
                    AnyHandle::Bytes(handle)
                })
            }
            Source::AllocUninit => {
                asked = request;
                heap.alloc_uninit(request).map(|handle| {
                    heap[handle].fill(MaybeUninit::new(0x5A));
                    contents.fill(0x5A);
                    // SAFETY: every byte was just written.
                    AnyHandle::Bytes(unsafe { heap.assume_init(handle) }.unwrap())
                })
            }
            Source::Slice => heap.insert_slice(&contents).map(AnyHandle::Bytes),
            Source::PodSlice => heap.insert_pod_slice(&contents).map(AnyHandle::Bytes),
            Source::Iter => heap.insert_iter(contents.clone()).map(AnyHandle::Bytes),
            Source::Str => {
                contents.iter_mut().for_each(|byte| *byte &= 0x7F);
                heap.insert_str(str::from_utf8(&contents).unwrap())
                    .map(AnyHandle::Text)
            }
            Source::Value | Source::PinnedValue => {
                (asked, contents) = (Layout::new::<Value>(), pattern(self.serial, 600));
                let value = (
                    self.census.value(),
                    Mutex::new(contents[..].try_into().unwrap()),
                );
                let is_movable = matches!(source, Source::Value);
                let handle = if is_movable {
                    heap.insert(value)
                } else {
                    heap.insert_pinned(value)
                };
                handle.map(AnyHandle::Value).map_err(Error::from)
            }
        };
        self.assert_spent(self.setup.alloc_limits, before);
        let in_pinned_region = matches!(source, Source::AllocPinned | Source::PinnedValue);
        match result {
            Ok(any) => {
                let address = self.address(any);
                self.told
                    .lock()
                    .unwrap()
                    .insert(with!(any, handle => handle.to_bits()), address);
                let index = self.arena.insert(Expected {
                    contents,
                    align: asked.align(),
                    pins: 0,
                    in_pinned_region,
                    was_pinned_long: false,
                    fixed_address: in_pinned_region.then_some(address),
                });
                self.live.push((any, index));
            }
            Err(Error::TooManyBlocks { .. }) => assert_eq!(self.live.len(), self.setup.max_blocks),
            Err(error) if in_pinned_region && self.setup.shares_capacity => {
                self.assert_pinned_rightly_refused(error, asked);
            }
            Err(_) if in_pinned_region => {}
            Err(error) => self.assert_rightly_refused(error, asked, None),
        }
        result.is_ok()
    }

    /// `grower` is the block that wanted `more`, for a resize.
    fn assert_rightly_refused(&self, error: Error, more: Layout, grower: Option<u64>) {
        let (size, free) = (
            more.size().next_multiple_of(16),
            self.heap.stats().free_bytes,
        );
        match error {
            _ if !self.sizes_are_exact() => {}
            Error::OutOfMemory { .. } => assert!(size > free, "{error}"),
            Error::Fragmented { .. } => {
                assert!(size <= free, "{error}");
                let is_excused = !self.setup.alloc_limits.is_unlimited();
                let sure_room = self
                    .sure_room(grower)
                    .saturating_sub(more.align().max(16) - 16);
                assert!(
                    is_excused || size > sure_room,
                    "{error}, with room for {sure_room}"
                );
            }
            _ => panic!("{error}"),
        }
    }

    /// The shared region takes any block whose bytes are free, unless something keeps the others from packing.
    fn assert_pinned_rightly_refused(&self, error: Error, asked: Layout) {
        let is_short_pin = |span: Span| matches!(span.kind, SpanKind::Block { pinned: true, .. });
        match error {
            _ if !self.sizes_are_exact() || self.setup.over_aligns => {}
            Error::OutOfMemory { .. } => {
                assert!(
                    asked.size().next_multiple_of(16) > self.heap.stats().free_bytes,
                    "{error}"
                );
            }
            Error::Fragmented { .. } => assert!(
                !self.setup.alloc_limits.is_unlimited() || self.heap.walk().any(is_short_pin),
                "{error}"
            ),
            _ => panic!("{error}"),
        }
    }

    /// The most bytes that sliding between two pins must gather, whatever padding it needs.
    fn sure_room(&self, beside: Option<u64>) -> usize {
        let align_of = |(any, index): &(AnyHandle, Index)| {
            (
                with!(*any, handle => handle.to_bits()),
                self.arena[*index].align,
            )
        };
        let aligns: HashMap<u64, usize> = self.live.iter().map(align_of).collect();
        let (mut best, mut free, mut padding, mut counts) = (0, 0_usize, 0, beside.is_none());
        let end_marker = std::iter::once(None);
        for span in self.heap.walk().map(Some).chain(end_marker) {
            match span.map(|span| (span.kind, span.len)) {
                Some((
                    SpanKind::Block {
                        handle_bits,
                        pinned: false,
                        ..
                    },
                    _,
                )) => {
                    padding += aligns[&handle_bits].max(16) - 16;
                    counts |= beside == Some(handle_bits);
                }
                Some((SpanKind::Free, len)) => free += len,
                _ => {
                    best = best.max(usize::from(counts) * free.saturating_sub(padding));
                    (free, padding, counts) = (0, 0, beside.is_none());
                }
            }
        }
        best
    }

    fn add_largest_free(&mut self) {
        let before = self.heap.stats();
        if self.sizes_are_exact() && self.live.len() < self.setup.max_blocks {
            assert!(self.add(Source::Alloc, layout(before.largest_free, 16)));
            assert_eq!(self.heap.stats().bytes_moved, before.bytes_moved);
        }
    }

    fn free(&mut self, pick: Pick, takes_value: bool) {
        let Some((any, index)) = self.pick(pick) else {
            return;
        };
        let result = match any {
            AnyHandle::Value(handle) if takes_value => self.heap.remove(handle).map(|value| {
                assert_eq!(value.1.lock().unwrap()[..], self.arena[index].contents);
            }),
            _ => with!(any, handle => self.heap.free(handle)),
        };
        if self.arena[index].pins > 0 {
            return assert_eq!(result, Err(Error::Pinned));
        }
        result.unwrap();
        self.arena.remove(index);
        self.stale
            .push(self.live.swap_remove(pick % self.live.len()));
    }

    fn free_many(
        &mut self,
        result: Result<(), Error>,
        is_visited: impl Fn(AnyHandle) -> bool,
        goes: impl Fn(&Expected) -> bool,
    ) {
        let arena = &mut self.arena;
        if (self.live.iter()).any(|&(any, index)| is_visited(any) && arena[index].pins > 0) {
            return assert_eq!(result, Err(Error::Pinned));
        }
        result.unwrap();
        self.stale
            .extend(self.live.extract_if(.., |&mut (any, index)| {
                is_visited(any) && goes(&arena[index]) && arena.remove(index).is_some()
            }));
    }

    fn resize(&mut self, pick: Pick, len: usize) {
        let Some((AnyHandle::Bytes(handle), index)) = self.pick(pick) else {
            return;
        };
        let (before, fill) = (self.heap.stats(), self.serial as u8);
        let result = self.heap.resize(handle, len, fill);
        let is_away = self.is_away(handle.to_bits());
        self.assert_spent(self.setup.alloc_limits, before);
        let block = &mut self.arena[index];
        if block.fixed_address.is_some() {
            return assert_eq!(result, Err(Error::Pinned));
        }
        let old_size = block.contents.len().next_multiple_of(16);
        assert!(result.is_ok() || len > old_size, "a shrink was refused");
        let old_size = if is_away { 0 } else { old_size };
        match result {
            Ok(()) => block.contents.resize(len, fill),
            Err(error) => {
                self.has_refused_growth |= matches!(error, Error::Fragmented { .. });
                let growth = layout(len - old_size, block.align);
                self.assert_rightly_refused(
                    error,
                    growth,
                    (old_size > 0).then(|| handle.to_bits()),
                );
            }
        }
    }

    fn write(&mut self, pick: Pick) {
        let Some((any, index)) = self.pick(pick) else {
            return;
        };
        let contents = &mut self.arena[index].contents;
        match any {
            AnyHandle::Bytes(handle) => {
                *contents = pattern(self.serial, contents.len());
                self.heap[handle].copy_from_slice(contents);
            }
            AnyHandle::Text(handle) => {
                contents.make_ascii_uppercase();
                let mut texts = self.heap.iter_mut::<str>();
                texts
                    .find(|&(other, _)| other == handle)
                    .unwrap()
                    .1
                    .make_ascii_uppercase();
            }
            AnyHandle::Value(handle) => {
                *contents = pattern(self.serial, contents.len());
                self.heap[handle]
                    .1
                    .lock()
                    .unwrap()
                    .copy_from_slice(contents);
            }
        }
    }

    fn swap(&mut self, first: Pick, second: Pick) {
        let (Some((AnyHandle::Bytes(left), i)), Some((AnyHandle::Bytes(right), j))) =
            (self.pick(first), self.pick(second))
        else {
            return;
        };
        let Some([left, right]) = self.heap.get_disjoint_mut([left, right]) else {
            return assert_eq!(i, j);
        };
        let (Some(first), Some(second)) = self.arena.get2_mut(i, j) else {
            unreachable!()
        };
        let len = left.len().min(right.len());
        left[..len].swap_with_slice(&mut right[..len]);
        first.contents[..len].swap_with_slice(&mut second.contents[..len]);
    }

    fn pin(&mut self, pick: Pick) {
        let Some((any, index)) = self.pick(pick) else {
            return;
        };
        let address = with!(any, handle => self.heap.pin(handle).unwrap().addr().get());
        let block = &mut self.arena[index];
        block.pins += 1;
        assert_eq!(*block.fixed_address.get_or_insert(address), address);
    }

    fn pin_long(&mut self, pick: Pick) {
        let Some((any, index)) = self.pick(pick) else {
            return;
        };
        let (before, bits) = (self.heap.stats(), with!(any, handle => handle.to_bits()));
        let result = with!(any, handle => self.heap.pin_long(handle).map(|it| it.addr().get()));
        self.assert_spent(self.setup.alloc_limits, before);
        let (is_away, block) = (self.is_away(bits), &mut self.arena[index]);
        match result {
            Ok(address) => {
                assert!(is_away || block.pins > 0);
                (block.pins, block.was_pinned_long) = (block.pins + 1, true);
                assert_eq!(*block.fixed_address.get_or_insert(address), address);
            }
            Err(error) => {
                let size = with!(any, handle => size_of_val(&self.heap[handle]));
                self.assert_pinned_rightly_refused(error, layout(size, 1));
            }
        }
    }

    /// Whether a block is empty, or lies in or beside the pinned region.
    fn is_away(&self, bits: u64) -> bool {
        let is_it = |span: Span| matches!(span.kind, SpanKind::Block { handle_bits, .. } if handle_bits == bits);
        !self.heap.walk().any(is_it)
    }

    /// Prefers a block that holds a pin, or pins would only gather.
    fn unpin(&mut self, pick: Pick) {
        let pinned = self
            .live
            .iter()
            .copied()
            .find(|&(_, index)| self.arena[index].pins > 0);
        let Some((any, index)) = pinned.filter(|_| pick < 128).or(self.pick(pick)) else {
            return;
        };
        let result = with!(any, handle => self.heap.unpin(handle));
        let block = &mut self.arena[index];
        assert_eq!(
            result,
            if block.pins > 0 {
                Ok(())
            } else {
                Err(Error::NotPinned)
            }
        );
        block.pins = block.pins.saturating_sub(1);
        block
            .fixed_address
            .take_if(|_| block.pins == 0 && !block.in_pinned_region);
    }

    fn assert_spent(&self, limits: Limits, before: reloc_heap::Stats) -> (usize, usize) {
        let after = self.heap.stats();
        let bytes = (after.bytes_moved - before.bytes_moved) as usize;
        let blocks = (after.blocks_moved - before.blocks_moved) as usize;
        assert!(
            bytes <= limits.bytes && blocks <= limits.blocks,
            "{limits:?}"
        );
        (bytes, blocks)
    }

    fn spend(&mut self, limits: Limits, call: impl FnOnce(&mut Heap) -> Report) -> Report {
        let before = self.heap.stats();
        let report = call(&mut self.heap);
        assert_eq!(
            self.assert_spent(limits, before),
            (report.bytes_moved, report.blocks_moved)
        );
        assert_eq!(report.obstacle.is_some(), report.status == Status::Blocked);
        report
    }

    /// Returns the status that the ticks end with, unless the next tick goes on after all.
    fn tick_to_the_end(&mut self, limits: Limits) -> Option<Status> {
        let tick = |heap: &mut Heap| heap.defrag(limits.budget());
        let status = (0..self.setup.capacity)
            .map(|_| self.spend(limits, tick).status)
            .find(|&status| status != Status::InProgress)
            .unwrap_or_else(|| {
                let reports = [(); 6].map(|()| tick(&mut self.heap));
                panic!(
                    "ticks of {limits:?} never settle in {:?}: {reports:?}",
                    self.setup
                )
            });
        let again = self.spend(limits, tick);
        let is_final = (again.status, again.bytes_moved) == (status, 0);
        if self.setup.is_elastic && (again.status, again.bytes_moved) == (Status::InProgress, 0) {
            // It waits to see whether its memory is needed again.
            return self.tick_to_the_end(limits);
        }
        assert!(is_final || status == Status::Blocked, "{again:?}");
        is_final.then_some(status)
    }

    fn settle(&mut self, limits: Limits) {
        // The model's reads end here. Each long block that they kept from its copy gets it now.
        let is_long = |span: &Span| span.kind != SpanKind::Free && span.len > limits.bytes;
        let long_blocks = self.heap.walk().filter(is_long).count();
        let status = (0..=long_blocks).find_map(|_| self.tick_to_the_end(limits));
        let status = status.expect("the ticks go on after they were blocked");
        if status == Status::Done && self.setup.goal == Goal::Packed && !self.setup.over_aligns {
            assert!(self.has_refused_growth || self.heap.stats().holes == 0);
        }
    }

    fn make_room(&mut self, request: Layout, limits: Limits) {
        let report = self.spend(limits, |heap| heap.make_room(request, limits.budget()));
        if report.status == Status::Done && self.live.len() < self.setup.max_blocks {
            let moved = self.heap.stats().bytes_moved;
            assert!(self.add(Source::Alloc, request));
            assert_eq!(self.heap.stats().bytes_moved, moved);
        }
    }

    fn compact(&mut self) {
        let status = self.spend(Limits::ALL, Heap::compact).status;
        let stats = self.heap.stats();
        if stats.pinned_blocks == 0 {
            assert_eq!(status, Status::Done);
            assert!(self.setup.over_aligns || stats.holes == 0);
            for &(any, index) in &self.live {
                let block = &self.arena[index];
                let fits = (1..=stats.largest_free)
                    .contains(&with!(any, it => size_of_val(&self.heap[it])));
                let is_due = block.was_pinned_long && !block.in_pinned_region && fits;
                if is_due && self.sizes_are_exact() && !self.setup.over_aligns {
                    assert!(!self.is_away(with!(any, handle => handle.to_bits())));
                }
            }
        }
        assert_eq!(self.heap.compact().bytes_moved, 0);
    }

    /// Bits near a real handle's name a block only if they are exactly a live handle of that type.
    fn forge(&mut self, noise: u64) {
        let Some((any, _)) = self.pick(noise as usize) else {
            return;
        };
        let change = (noise >> 8 & 7) | (noise >> 16 & 6) << 32;
        let forged = Handle::<str>::from_bits(with!(any, handle => handle.to_bits()) ^ change);
        let is_real = (self.live.iter())
            .any(|&(any, _)| matches!(any, AnyHandle::Text(real) if real == forged));
        assert_eq!(self.heap.contains(forged), is_real);
    }

    fn compare(&mut self) {
        self.heap.check().unwrap();
        let (mut used_bytes, mut away_bytes, mut values) = (0, 0, 0);
        for &(any, index) in &self.live {
            let block = &self.arena[index];
            let is_value = matches!(any, AnyHandle::Value(_));
            values += usize::from(is_value);
            let size = if is_value {
                size_of::<Value>()
            } else {
                block.contents.len()
            };
            let is_away = block.in_pinned_region
                || block.was_pinned_long && self.is_away(with!(any, handle => handle.to_bits()));
            *(if is_away {
                &mut away_bytes
            } else {
                &mut used_bytes
            }) += size.next_multiple_of(16);
            match any {
                AnyHandle::Bytes(handle) => assert!(self.heap[handle] == block.contents),
                AnyHandle::Text(handle) => assert!(self.heap[handle].as_bytes() == block.contents),
                // A look restarts a copy in pieces, so leave some time to finish.
                AnyHandle::Value(_) if !self.serial.is_multiple_of(16) => continue,
                AnyHandle::Value(handle) => {
                    assert!(self.heap[handle].1.lock().unwrap()[..] == block.contents);
                }
            }
            let (address, bits) = (self.address(any), with!(any, handle => handle.to_bits()));
            assert!(address.is_multiple_of(block.align));
            assert_eq!(block.fixed_address.unwrap_or(address), address);
            assert_eq!(self.told.lock().unwrap()[&bits], address);
        }
        for &(any, index) in self.stale.iter().rev().take(24) {
            assert_eq!(
                with!(any, handle => self.heap.contains(handle)),
                self.arena.contains(index)
            );
            assert_eq!(
                with!(any, handle => self.heap.free(handle)),
                Err(Error::InvalidHandle)
            );
        }
        assert_eq!(
            (self.census.alive(), self.heap.len()),
            (values, self.arena.len())
        );
        assert!(!self.sizes_are_exact() || self.heap.stats().used_bytes == used_bytes);
        if self.setup.shares_capacity && self.sizes_are_exact() {
            let region = self.heap.stats().pinned_region;
            assert_eq!(region.used_bytes, away_bytes);
            let (both, limit) = (
                self.heap.capacity() + region.capacity,
                self.setup.capacity / 16 * 16,
            );
            assert!(both == limit || self.setup.is_elastic && both < limit);
        }
        self.compare_stats_with_walk();
    }

    fn compare_stats_with_walk(&self) {
        let (mut end, mut holes, mut free_bytes, mut largest_free) = (0, 0, 0, 0);
        for span in self.heap.walk() {
            assert_eq!(span.offset, end);
            end += span.len;
            if span.kind == SpanKind::Free {
                holes += usize::from(end < self.heap.capacity());
                (free_bytes, largest_free) = (free_bytes + span.len, largest_free.max(span.len));
            }
        }
        let stats = self.heap.stats();
        let expected = (
            stats.capacity,
            stats.holes,
            stats.free_bytes,
            stats.largest_free,
        );
        assert_eq!((end, holes, free_bytes, largest_free), expected);
    }
}
