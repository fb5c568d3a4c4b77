//! The ticks end on every small layout: each row of up to six blocks, with each subset freed.
//!
//! The two slowest kinds of heap take fewer blocks. `PROGRESS_BLOCKS` sets the number for all.

mod spaces;

use reloc_heap::{Budget, Goal, Status};
use spaces::{Buffer, Heaps, Space};

use crate::common::GOALS;

/// In units. A tick moves two, so the longer blocks need several ticks.
const LENGTHS: [usize; 3] = [1, 3, 4];
const TICK_UNITS: usize = 2;
/// Time to copy every block several times, and for an elastic heap to give its pages back.
const FRAMES_TO_END: usize = 300;
const FRAMES_AT_REST: usize = 20;

#[derive(Clone, Copy, Debug)]
struct Scene<'a> {
    /// The length of each block, and whether it is freed.
    blocks: &'a [(usize, bool)],
    goal: Goal,
    /// Whether each frame asks for a range that is not there, until it is.
    retries: bool,
}

impl Scene<'_> {
    fn units(self) -> usize {
        self.blocks.iter().map(|&(len, _)| len).sum()
    }

    fn freed_units(self) -> usize {
        let freed = self.blocks.iter().filter(|&&(_, is_freed)| is_freed);
        freed.map(|&(len, _)| len).sum()
    }

    /// A request that made its own room would never be retried.
    fn alloc_budget(self) -> Budget {
        match self.retries {
            true => Budget::ZERO,
            false => Budget::UNLIMITED,
        }
    }

    /// As for `drawn`.
    fn picture(self) -> String {
        let word = |&(len, is_freed)| format!("{}{len}", if is_freed { "_" } else { "" });
        self.blocks.iter().map(word).collect::<Vec<_>>().join(" ")
    }
}

/// In the order of their total lengths.
fn layouts(most_blocks: u32) -> Vec<Vec<(usize, bool)>> {
    let kinds = 2 * LENGTHS.len();
    let all = (1..=most_blocks).flat_map(|count| {
        (0..kinds.pow(count)).map(move |number| {
            let digits = (0..count).map(|place| number / kinds.pow(place) % kinds);
            digits.map(|it| (LENGTHS[it / 2], it % 2 == 1)).collect()
        })
    });
    let mut all: Vec<Vec<_>> = all.collect();
    // Freed neighbours make the same hole in any order.
    all.retain(|blocks| blocks.is_sorted_by(|low, high| !(low.1 && high.1) || low.0 <= high.0));
    all.sort_by_cached_key(|blocks| blocks.iter().map(|&(len, _)| len).sum::<usize>());
    all
}

/// Returns whether anything moved.
fn play(scene: Scene<'_>, mut space: impl Space) -> Result<bool, &'static str> {
    let mut request = scene.retries.then(|| space.request()).flatten();
    if scene.retries && request.is_none() {
        return Ok(false);
    }
    let (mut has_moved, mut end) = (false, None);
    for frame in 0.. {
        if request.take_if(|&mut units| space.alloc(units)).is_some() {
            end = None;
        }
        let report = space.tick();
        has_moved |= report.bytes_moved > 0;
        match end {
            None if report.status != Status::InProgress => end = Some(frame),
            None if frame >= FRAMES_TO_END => return Err("the ticks never end"),
            Some(_) if report.bytes_moved > 0 => return Err("the ticks start again"),
            Some(end) if frame < end + FRAMES_AT_REST => {}
            Some(_) if request.is_some() && report.status != Status::Blocked => {
                return Err("the request does not fit, yet the ticks are not blocked");
            }
            Some(_) => break,
            None => {}
        }
    }
    space
        .is_intact()
        .then_some(has_moved)
        .ok_or("a block has changed")
}

#[track_caller]
fn on_every_layout(
    most_blocks: u32,
    mut play: impl FnMut(Scene<'_>) -> Result<bool, &'static str>,
) {
    let most_blocks =
        std::env::var("PROGRESS_BLOCKS").map_or(most_blocks, |it| it.parse().unwrap());
    let layouts = layouts(most_blocks);
    let mut has_moved = false;
    for goal in GOALS {
        for retries in [false, true] {
            for blocks in &layouts {
                let scene = Scene {
                    blocks,
                    goal,
                    retries,
                };
                match play(scene) {
                    Ok(moved) => has_moved |= moved,
                    Err(fault) => panic!(
                        "{fault}: `{}`, {goal:?}, retries: {retries}",
                        scene.picture()
                    ),
                }
            }
        }
    }
    assert!(has_moved, "no layout needed a move");
}

#[test]
fn ticks_end_in_a_fixed_heap() {
    let mut heaps = Heaps::fixed();
    on_every_layout(6, |scene| play(scene, heaps.lay_out(scene)));
}

#[test]
fn ticks_end_in_an_elastic_heap_near_its_limit() {
    let mut heaps = Heaps::elastic(16);
    on_every_layout(6, |scene| play(scene, heaps.lay_out(scene)));
}

#[test]
fn ticks_end_in_an_elastic_heap_whose_holes_exceed_its_slack() {
    let mut heaps = Heaps::elastic(128 << 10);
    on_every_layout(4, |scene| play(scene, heaps.lay_out(scene)));
}

#[cfg(feature = "sync")]
#[test]
fn ticks_end_in_a_cache_whose_limit_is_under_its_top() {
    on_every_layout(5, |scene| play(scene, spaces::Cache::new(scene)));
}

#[test]
fn ticks_end_in_an_offset_heap() {
    on_every_layout(6, |scene| play(scene, Buffer::new(scene, 0)));
}

#[test]
fn ticks_end_in_an_offset_heap_with_frames_in_flight() {
    on_every_layout(6, |scene| play(scene, Buffer::new(scene, 2)));
}
