//! What ticks get done, and the copies that they list.

use reloc_heap::{Budget, Error, Goal, Obstacle, OffsetCopy, OffsetHeap, Status};

use super::buffer::{Buffer, Settings};
use crate::common::GOALS;

/// Half of its blocks were freed at random.
fn riddled(settings: Settings, seed: u64) -> Buffer {
    let mut random = fastrand::Rng::with_seed(seed);
    let word = |_| format!("{}{} ", ["", "_"][random.usize(..2)], random.u32(1..40));
    Buffer::drawn(&(0..300).map(word).collect::<String>(), settings).0
}

#[test]
fn ticks_pack_under_every_setting_and_move_each_byte_about_once() {
    for settings in Settings::EACH {
        for (seed, budget) in [(1, 16), (2, 200), (3, usize::MAX)] {
            let mut buffer = riddled(settings, seed);
            let (status, ticks) = buffer.settle(Budget::bytes(budget));
            let stats = buffer.space.stats();
            assert_eq!((status, stats.holes), (Status::Done, 0), "{settings:?}");
            assert!(
                stats.bytes_moved < stats.used_bytes * 3 / 2,
                "{stats:?} under {settings:?}, {budget}"
            );
            let least_ticks = stats.used_bytes as usize / budget;
            assert!(ticks < 2 * least_ticks + 60, "{ticks} under {settings:?}");
            buffer.alloc(stats.capacity - stats.used_bytes, 1).unwrap();
            buffer.check();
        }
    }
}

#[test]
fn request_that_is_asked_every_frame_comes_to_fit_under_churn() {
    for settings in Settings::EACH {
        for goal in GOALS {
            let settings = Settings {
                goal,
                alloc_budget: Budget::ZERO,
                ..settings
            };
            let mut buffer = riddled(settings, 4);
            let size = buffer.space.stats().free_bytes * 3 / 4;
            let mut small = buffer.alloc(7, 1).unwrap();
            let frames = (0..200).position(|_| {
                buffer.free(small).unwrap();
                small = buffer.alloc(7, 1).unwrap();
                buffer.tick(Budget::bytes(100));
                buffer.alloc(size, 1).is_ok()
            });
            assert!(frames.is_some_and(|frames| frames > 0), "{settings:?}");
            buffer.check();
        }
    }
}

#[test]
fn allocation_makes_its_own_room_unless_frames_are_in_flight() {
    for settings in Settings::EACH {
        let mut buffer = riddled(settings, 5);
        let fits = buffer.alloc(buffer.space.stats().free_bytes, 1).is_ok();
        assert_eq!([fits, !buffer.copies.is_empty()], [settings.frames == 0; 2]);
        buffer.check();
    }
}

#[test]
fn pinned_block_stays_while_the_others_pack_around_it() {
    for settings in Settings::EACH {
        let (mut buffer, blocks) = Buffer::drawn("_3 2 _4 5! _2 3 4 _9", settings);
        buffer.settle(Budget::bytes(100));
        assert_eq!(buffer.space.range(blocks[1]), Some(9..14));
        assert!(
            buffer.picture().ends_with(" 5! _18"),
            "{}",
            buffer.picture()
        );
        assert_eq!(buffer.free(blocks[1]), Err(Error::Pinned));
        assert_eq!(buffer.resize(blocks[1], 1), Err(Error::Pinned));
        buffer.unpin(blocks[1]).unwrap();
        assert_eq!(buffer.unpin(blocks[1]), Err(Error::NotPinned));
    }
}

#[test]
fn packed_blocks_of_mixed_alignments_are_done_with_no_move() {
    for settings in Settings::EACH {
        for goal in GOALS {
            let mut buffer = Buffer::new(400, Settings { goal, ..settings });
            for align in [64, 64, 128, 64, 64] {
                buffer.alloc(40, align).unwrap();
            }
            assert_eq!(buffer.settle(Budget::UNLIMITED), (Status::Done, 1));
            assert_eq!(buffer.copies, []);
        }
    }
}

#[test]
fn neighbours_that_shift_alike_are_one_copy() {
    let picture = ["_2000 ", &"2 ".repeat(1000)].concat();
    for settings in Settings::EACH {
        let (mut buffer, _) = Buffer::drawn(&picture, settings);
        buffer.moving(OffsetHeap::compact);
        let (from, to, len) = (2000, 0, 2000);
        assert_eq!(buffer.copies, [OffsetCopy { from, to, len }]);
    }
}

#[test]
fn long_block_is_copied_in_pieces_and_its_range_changes_with_the_last() {
    for settings in Settings::EACH {
        let (mut buffer, blocks) = Buffer::drawn("_100 100 _300", settings);
        let starts = [(); 4].map(|()| {
            assert_eq!(buffer.tick(Budget::bytes(25)).bytes_moved, 25);
            buffer.check();
            buffer.space.range(blocks[0]).unwrap().start
        });
        assert_eq!(starts, [100, 100, 100, 0]);
    }
}

#[test]
fn write_to_a_block_that_is_half_copied_is_there_after_the_move() {
    for settings in Settings::EACH {
        let (mut buffer, blocks) = Buffer::drawn("_100 100 _300", settings);
        buffer.tick(Budget::bytes(50));
        buffer.write(blocks[0]);
        assert_eq!(buffer.settle(Budget::bytes(50)).0, Status::Done);
        assert_eq!(buffer.space.range(blocks[0]), Some(0..100));
        assert_eq!(buffer.space.stats().bytes_moved, 150);
        buffer.check();
    }
}

#[test]
fn block_that_is_written_in_every_frame_is_soon_left_alone() {
    for settings in Settings::EACH {
        let (mut buffer, blocks) = Buffer::drawn("_100 100 _300", settings);
        for _ in 0..100 {
            buffer.tick(Budget::bytes(50));
            buffer.write(blocks[0]);
        }
        assert!(buffer.space.stats().bytes_moved <= 150, "{settings:?}");
    }
}

#[test]
fn each_moved_block_is_listed_once_with_its_last_range_and_a_freed_one_never() {
    let mut space = OffsetHeap::builder(100).build().unwrap();
    let blocks = [(); 5].map(|()| space.alloc(10, 1).unwrap());
    for gone in [0, 2] {
        space.free(blocks[gone]).unwrap();
        space.compact();
    }
    assert_eq!(space.take_moved().next(), Some((blocks[1], 0..10)));
    let rest = [(blocks[3], 10..20), (blocks[4], 20..30)];
    assert_eq!(space.take_moved().collect::<Vec<_>>(), rest);
    space.resize(blocks[1], 50).unwrap();
    assert!(space.take_moved().eq([(blocks[1], 30..80)]));
}

#[test]
fn copies_that_nobody_takes_stop_the_moves_and_none_is_lost() {
    for settings in [Settings::IN_ORDER, Settings::DISJOINT] {
        let mut space = settings.space(100_000);
        let blocks: Vec<_> = (0..100_000).flat_map(|_| space.alloc(1, 1)).collect();
        for &block in blocks.iter().step_by(2) {
            space.free(block).unwrap();
        }
        while space.defrag(Budget::bytes(100)).status == Status::InProgress {}
        let stats = space.stats();
        assert!((16_384..16_484).contains(&stats.untaken_copies));

        let refusals = [
            space.alloc(stats.free_bytes, 1).map(drop),
            space.resize(blocks[1], 2),
            space.set_capacity(200_000).map(drop),
        ];
        assert!((refusals.iter()).all(|it| matches!(it, Err(Error::UntakenCopies { .. }))));
        assert_eq!(space.compact().status, Status::Blocked);
        space.alloc(1, 1).unwrap();

        let first = space.take_copies().next().unwrap();
        let rest = space.take_copies().map(|copy| copy.len);
        assert_eq!(first.len + rest.sum::<u64>(), stats.bytes_moved);
        space.alloc(stats.free_bytes - 1, 1).unwrap();
    }
}

#[test]
fn blocked_tick_and_refusal_name_the_pin_until_it_goes() {
    for settings in Settings::EACH {
        let (mut buffer, blocks) = Buffer::drawn("_6 2! _6", settings);
        let names_the_pin = |obstacle| matches!(obstacle, Some(Obstacle::Pin { handle_bits, .. }) if handle_bits == blocks[0].to_bits());
        buffer.alloc(10, 1).unwrap_err();
        assert_eq!(buffer.settle(Budget::UNLIMITED).0, Status::Blocked);
        assert!(
            names_the_pin(buffer.tick(Budget::UNLIMITED).obstacle),
            "{settings:?}"
        );
        let refusal = buffer.alloc(10, 1);
        assert!(
            matches!(refusal, Err(Error::Fragmented { obstacle, .. }) if names_the_pin(obstacle))
        );

        buffer.unpin(blocks[0]).unwrap();
        assert_eq!(buffer.settle(Budget::UNLIMITED).0, Status::Done);
        buffer.alloc(10, 1).unwrap();
    }
}

#[test]
fn block_that_no_hole_holds_asks_for_capacity_where_it_cannot_slide() {
    for settings in [Settings::DISJOINT, Settings::in_flight(2)] {
        let (mut buffer, _) = Buffer::drawn("_6 20 _6", settings);
        buffer.alloc(10, 1).unwrap_err();
        assert_eq!(buffer.settle(Budget::UNLIMITED).0, Status::Blocked);
        let (refusal, expected) = (buffer.alloc(10, 1), Some(Obstacle::Capacity));
        assert!(matches!(refusal, Err(Error::Fragmented { obstacle, .. }) if obstacle == expected));
    }
}

#[test]
fn ticks_stop_keeping_room_for_a_large_request_that_never_returns() {
    for settings in Settings::EACH {
        let goal = Goal::Headroom;
        let mut space = Settings { goal, ..settings }.space(130_000);
        let large = space.alloc(100_000, 1).unwrap();
        space.free(large).unwrap();
        let (mut random, mut blocks) = (fastrand::Rng::with_seed(1), Vec::new());
        let [early, _, late] = [(); 3].map(|()| {
            let frame = |_| {
                for _ in 0..3 {
                    if blocks.len() == 100 {
                        space.free(blocks.swap_remove(random.usize(..100))).unwrap();
                    }
                    blocks.push(space.alloc(random.u64(300..1200), 1).unwrap());
                }
                space.take_copies().for_each(drop);
                space.defrag(Budget::bytes(5000)).bytes_moved
            };
            (0..600).map(frame).sum::<usize>()
        });
        assert!(
            late < early / 4,
            "{early} and then {late} under {settings:?}"
        );
    }
}
