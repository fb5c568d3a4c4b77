//! What comes back from a file.

use std::collections::HashSet;
use std::fmt::Debug;
use std::io::{self, Read, Write};

use reloc_heap::{Budget, Error, Handle, Heap, RestoreError, Status};

use super::game::{Game, Outcome, PINNED_CAPACITY, all_settings, assert_same};
use super::types::{Ship, with_types};
use crate::common::{layout, pattern};
use crate::saved;

#[test]
fn live_handles_name_the_same_contents_and_stale_ones_stay_stale_in_any_kind_of_heap() {
    let all = all_settings();
    for (seed, settings) in all.iter().enumerate() {
        let mut heap = settings().pinned_capacity(PINNED_CAPACITY).build().unwrap();
        let mut game = Game::new(seed as u64);
        for round in 0..5 {
            game.play(&mut heap, 330);
            let file = saved(&heap);
            let roomy = [Heap::elastic(), Heap::builder(16 << 20)];
            for builder in roomy
                .into_iter()
                .skip(round % 2)
                .take(1)
                .chain([settings()])
            {
                heap = builder
                    .pinned_capacity(PINNED_CAPACITY)
                    .restore(&file[..])
                    .unwrap();
                game.assert_is_in(&heap);
            }
        }
        game.play(&mut heap, 330);
        game.assert_is_in(&heap);
    }
}

#[test]
fn two_heaps_from_one_file_give_the_same_handles_and_never_an_old_one() {
    for (seed, settings) in (20..).zip(all_settings()) {
        let settings = || settings().pinned_capacity(PINNED_CAPACITY);
        let (mut heap, mut game) = (settings().build().unwrap(), Game::new(seed));
        let mut outcomes = game.play(&mut heap, 900);
        let file = saved(&heap);
        let [first, second] = [settings(), settings().handle_seed(5)].map(|builder| {
            game.clone()
                .play(&mut builder.restore(&file[..]).unwrap(), 900)
        });
        assert_same(&first, &second);

        outcomes.extend(first);
        let mut given = HashSet::new();
        for outcome in outcomes {
            assert!(!matches!(outcome, Outcome::Allocated(Ok(handle)) if !given.insert(handle)));
        }
    }
}

#[test]
fn the_stale_handles_of_slots_that_a_file_leaves_out_stay_stale() {
    for trims in [false, true] {
        let mut heap = Heap::new(1 << 20).unwrap();
        let (kept, mut stale) = (heap.insert(0_u8).unwrap(), HashSet::new());
        for blocks in [20_000, 100, 5, 5] {
            let handles: Vec<_> = (0..blocks).map(|_| heap.insert(1_u8).unwrap()).collect();
            handles
                .iter()
                .for_each(|&handle| heap.free(handle).unwrap());
            stale.extend(handles);
        }
        if trims {
            heap.trim();
        }
        let file = saved(&heap);
        // It has the 100 slots that wait on a free list, and none of the others.
        assert!(file.len() < 2000, "{}", file.len());

        let mut heap = Heap::builder(1 << 20).restore(&file[..]).unwrap();
        assert!((0..21_000).all(|_| !stale.contains(&heap.insert(2_u8).unwrap())));
        assert_eq!(heap[kept], 0);
    }
}

#[test]
fn every_primitive_type_needs_no_set_up() {
    fn round_trip<T: Copy + Debug + PartialEq + Send + Sync + 'static>(values: [T; 2]) {
        let mut heap = Heap::new(1024).unwrap();
        let (one, both) = (
            heap.insert(values[0]).unwrap(),
            heap.insert_slice(&values).unwrap(),
        );
        let none = heap.insert_slice::<T>(&[]).unwrap();
        let heap = Heap::builder(48).restore(&saved(&heap)[..]).unwrap();
        assert_eq!(
            (heap[one], &heap[both], &heap[none]),
            (values[0], &values[..], &[][..])
        );
        assert!(!heap.contains(Handle::<[T]>::from_bits(one.to_bits())));
    }
    macro_rules! extremes {
        ($($number:ty),*) => { $(round_trip([<$number>::MIN, <$number>::MAX]);)* };
    }
    extremes!(
        u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize, f32, f64, char
    );
    round_trip([true, false]);
    round_trip([(), ()]);
}

#[test]
fn handles_inside_plain_data_still_name_their_blocks() {
    let mut heap = with_types(Heap::builder(1 << 20)).build().unwrap();
    let (mut ships, mut target) = (Vec::new(), None);
    for n in 0..100_u8 {
        target = heap
            .insert(Ship {
                position: [n.into(); 3],
                target,
            })
            .ok();
        ships.extend(target);
    }
    heap.free(ships[40]).unwrap();

    let mut heap = with_types(Heap::elastic())
        .restore(&saved(&heap)[..])
        .unwrap();
    heap.insert(Ship {
        position: [-1.0; 3],
        target,
    })
    .unwrap();
    let chain = std::iter::successors(heap.get(ships[99]), |ship| heap.get(ship.target?));
    assert!(
        chain
            .map(|ship| ship.position[0])
            .eq((41..100_u8).rev().map(f32::from))
    );
}

#[test]
fn any_bits_in_plain_data_are_a_handle_or_none() {
    let mut heap = Heap::new(1024).unwrap();
    let block = heap.insert(1_u8).unwrap();
    let read = |bits: u64| bytemuck::cast::<u64, Option<Handle<u8>>>(bits);
    assert_eq!((read(0), read(block.to_bits())), (None, Some(block)));
    assert_eq!((size_of_val(&read(0)), align_of_val(&block)), (8, 4));

    // An even generation counts as the odd one above it, so it gets past no pin.
    let even = read(block.to_bits() - (1 << 32)).unwrap();
    heap.pin(block).unwrap();
    assert_eq!((even, heap.free(even)), (block, Err(Error::Pinned)));
}

#[test]
fn a_renamed_type_is_read_under_both_names_and_written_under_the_last() {
    let old = || Heap::builder(64).register::<[u8; 3]>("colour");
    let mut heap = old().build().unwrap();
    let red = heap.insert([255_u8, 0, 0]).unwrap();
    let heap = old()
        .register::<[u8; 3]>("rgb")
        .restore(&saved(&heap)[..])
        .unwrap();
    let new = Heap::builder(64).register::<[u8; 3]>("rgb");
    assert_eq!(new.restore(&saved(&heap)[..]).unwrap()[red], [255, 0, 0]);
}

#[test]
fn a_file_fits_exactly_the_bytes_of_its_blocks_however_many_slots_were_used() {
    let mut heap = Heap::new(8 << 20).unwrap();
    let blocks: Vec<_> = (0..50_000)
        .map(|n| heap.insert_slice(&pattern(n, 40)).unwrap())
        .collect();
    heap.retain::<[u8]>(|handle, _| (handle.to_bits() as u32).is_multiple_of(1000))
        .unwrap();
    let (file, used) = (saved(&heap), heap.stats().used_bytes);
    assert_eq!(used, 50 * 48);

    for builder in [
        Heap::builder(used),
        Heap::builder(used).max_blocks(50),
        Heap::elastic().limit(used),
    ] {
        let restored = builder.restore(&file[..]).unwrap();
        restored.check().unwrap();
        assert!(
            blocks
                .iter()
                .all(|&block| restored.get(block) == heap.get(block))
        );
    }
    let refusal = Heap::builder(used - 1).restore(&file[..]).unwrap_err();
    assert!(matches!(
        refusal,
        RestoreError::DoesNotFit {
            needed: 2400,
            available: 2384,
            ..
        }
    ));
}

#[test]
fn a_full_heap_of_mixed_alignments_fits_its_own_capacity_with_nothing_left_to_move() {
    for seed in 0..20 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let settings = || Heap::builder(64 << 10).pinned_capacity(80 << 10);
        let mut heap = settings().alloc_budget(Budget::ZERO).build().unwrap();
        for _ in 0..1500 {
            let longest = 1 << rng.u32(..12);
            let wanted = layout(rng.usize(..longest), 1 << rng.u32(..12));
            for block in [heap.alloc(wanted), heap.alloc_pinned(wanted)]
                .into_iter()
                .flatten()
            {
                if rng.u8(..4) == 0 {
                    heap.free(block).unwrap();
                }
            }
        }
        let mut restored = settings().restore(&saved(&heap)[..]).unwrap();
        assert_eq!(restored.len(), heap.len());
        let report = restored.compact();
        assert_eq!((report.status, report.bytes_moved), (Status::Done, 0));
    }
}

#[test]
fn small_blocks_go_into_the_padding_of_aligned_ones_where_the_capacity_is_tight() {
    let mut heap = Heap::new(1 << 20).unwrap();
    let small: Vec<_> = (0..16 * 15)
        .map(|n| heap.insert_slice(&pattern(n, 256)).unwrap())
        .collect();
    let aligned: Vec<_> = (0..16)
        .map(|_| heap.alloc(layout(256, 4096)).unwrap())
        .collect();
    let restored = Heap::builder(64 << 10).restore(&saved(&heap)[..]).unwrap();
    assert_eq!(restored.stats().free_bytes, 0);
    assert!(small.iter().all(|&block| restored[block] == heap[block]));
    assert!(
        aligned
            .iter()
            .all(|&block| restored[block].as_ptr().addr().is_multiple_of(4096))
    );
}

#[test]
fn blocks_keep_their_alignment_through_later_moves_up_to_the_largest() {
    let mut heap = Heap::elastic().build().unwrap();
    let aligns = (0..=Heap::MAX_ALIGN.ilog2()).map(|power| 1 << power);
    let blocks: Vec<_> = (aligns.flat_map(|align| [(0, align), (24, align)]))
        .map(|(size, align)| (heap.alloc(layout(size, align)).unwrap(), align))
        .collect();
    let mut heap = Heap::elastic().restore(&saved(&heap)[..]).unwrap();
    for (block, align) in blocks {
        assert_eq!(heap[block].as_ptr().addr() % align, 0);
        heap.resize(block, 5000, 1).unwrap();
        assert_eq!(heap[block].as_ptr().addr() % align, 0);
    }
}

#[test]
fn blocks_of_the_pinned_region_come_back_there_and_pins_do_not() {
    let settings = || Heap::builder(1024).pinned_capacity(4096);
    let mut heap = settings().build().unwrap();
    let fixed = [
        heap.alloc_pinned(layout(300, 256)),
        heap.alloc_pinned(layout(0, 1)),
    ];
    let (fixed, movable) = (fixed.map(Result::unwrap), heap.insert(5_u64).unwrap());
    heap[fixed[0]].fill(9);
    heap.pin(movable).unwrap();

    let mut restored = settings().restore(&saved(&heap)[..]).unwrap();
    assert_eq!(restored[fixed[0]], [9; 300]);
    assert_eq!(restored.stats().used_bytes, 16);
    assert_eq!(
        fixed.map(|block| restored.resize(block, 1, 0)),
        [Err(Error::Pinned); 2]
    );
    restored.clear().unwrap();
    assert_eq!(restored.stats().pinned_region.used_bytes, 0);
}

#[test]
fn a_pinned_region_that_holds_the_blocks_bytes_makes_room_for_its_own_records() {
    let mut heap = Heap::builder(0).pinned_capacity(1 << 20).build().unwrap();
    let blocks: Vec<_> = (0..10)
        .map(|_| heap.alloc_pinned(layout(1024, 16)).unwrap())
        .collect();
    let restore = |bytes| {
        Heap::builder(0)
            .pinned_capacity(bytes)
            .restore(&saved(&heap)[..])
    };
    let restored = restore(10 << 10).unwrap();
    assert!(blocks.iter().all(|&block| restored.contains(block)));
    assert!(matches!(
        restore(9 << 10),
        Err(RestoreError::DoesNotFit { needed: 10_240, .. })
    ));
}

#[test]
fn a_heap_restores_into_a_dirty_lent_buffer_and_from_no_blocks_at_all() {
    let empty = saved(&Heap::new(0).unwrap());
    assert!(Heap::builder(0).restore(&empty[..]).unwrap().is_empty());

    static mut BUFFER: [std::mem::MaybeUninit<u8>; 700_003] = [std::mem::MaybeUninit::new(1); _];
    let mut heap = Heap::new(1 << 20).unwrap();
    let block = heap.insert_slice(&pattern(1, 699_000)).unwrap();
    // SAFETY: nothing else names the buffer.
    let buffer = unsafe { (&raw mut BUFFER).as_mut() }.unwrap();
    let builder = reloc_heap::HeapBuilder::from_buffer(&mut buffer[3..]);
    assert!(builder.restore(&saved(&heap)[..]).unwrap()[block] == heap[block]);
}

/// Takes or gives a few bytes at a time, and is interrupted in between.
struct Trickle<S>(S, usize);

impl<S> Trickle<S> {
    fn next_len(&mut self, wanted: usize) -> io::Result<usize> {
        self.1 += 1;
        match self.1 % 8 {
            0 => Err(io::ErrorKind::Interrupted.into()),
            len => Ok(wanted.min(len)),
        }
    }
}

impl<R: Read> Read for Trickle<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.next_len(buffer.len())?;
        self.0.read(&mut buffer[..len])
    }
}

impl<W: Write> Write for Trickle<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let len = self.next_len(bytes.len())?;
        self.0.write(&bytes[..len])
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

#[test]
fn a_heap_shares_a_slow_stream_with_what_follows_it() {
    let mut heap = Heap::new(1 << 20).unwrap();
    let blocks = [10, 40_000, 0, 300].map(|len| heap.insert_slice(&pattern(1, len)).unwrap());
    let mut stream = Vec::new();
    heap.save(Trickle(&mut stream, 0)).unwrap();
    assert!(stream == saved(&heap));
    stream.extend(b"the rest of the game");

    let mut rest = &stream[..];
    let restored = Heap::elastic().restore(Trickle(&mut rest, 0)).unwrap();
    assert_eq!(rest, b"the rest of the game");
    assert!(blocks.iter().all(|&block| restored[block] == heap[block]));
    assert!(saved(&restored) == saved(&heap));
}

#[test]
fn an_alignment_beyond_the_capacity_is_accepted_and_restored_at_every_address() {
    // The heaps stay alive, so that each has other addresses.
    let round_trip = |power: u32| {
        let mut heap = Heap::new(64 << 10).unwrap();
        let block = heap.alloc(layout(100, 1 << power)).unwrap();
        let restored = Heap::builder(64 << 10).restore(&saved(&heap)[..]).unwrap();
        assert_eq!(restored[block].as_ptr().addr() % (1_usize << power), 0);
        (heap, restored)
    };
    drop(Vec::from_iter((17..=21).cycle().take(40).map(round_trip)));
}
