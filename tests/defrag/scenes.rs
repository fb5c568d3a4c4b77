//! Seeded scenes for the model of progress. `PROGRESS_SCENES` says how many to run.
//!
//! Asking in every frame changes the moves, and so the layout. Of 1,500 scenes on a `Heap`, 7 then refuse a request
//! that fits when it is asked for rarely, and one copies too much. A 32-bit target has other scenes, and meets two such.

use std::panic::{AssertUnwindSafe, catch_unwind};

use reloc_heap::Heap;

use crate::common::models::progress::{self, Scene};

fn for_scenes<T>(is_elastic: bool, check: fn(&Scene) -> T) -> Vec<T> {
    let count = std::env::var("PROGRESS_SCENES").map_or(60, |count| count.parse().unwrap());
    let seeds = 0..if is_elastic { count / 4 } else { count };
    let outcomes = seeds.map(|seed| {
        let scene = Scene::from_seed(seed, is_elastic);
        catch_unwind(AssertUnwindSafe(|| check(&scene))).map_err(|_| {
            eprintln!("in scene {seed}: {:.2000}", format!("{scene:?}"));
            seed
        })
    });
    let outcomes: Vec<_> = outcomes.collect();
    let failed: Vec<_> = outcomes.iter().filter_map(|it| it.as_ref().err()).collect();
    assert!(failed.is_empty(), "the scenes {failed:?} failed");
    outcomes.into_iter().flatten().collect()
}

macro_rules! scenes {
    ($name:ident, $subject:ty, $is_elastic:expr) => {
        mod $name {
            use super::*;

            #[test]
            fn ticks_settle_having_copied_a_small_multiple_of_the_live_bytes() {
                for_scenes($is_elastic, progress::ticks_settle::<$subject>);
            }

            #[test]
            fn request_that_fits_when_asked_for_rarely_fits_when_asked_for_every_frame() {
                let fits = for_scenes($is_elastic, progress::asking_often_does_no_harm::<$subject>);
                assert!(fits.iter().filter(|&&fits| fits).count() > fits.len() / 3);
            }

            #[test]
            fn blocked_report_says_what_would_help() {
                let steps = for_scenes($is_elastic, progress::reports_lead_to_the_goal::<$subject>);
                assert!(steps.iter().any(|&steps| steps > 0));
            }

            #[test]
            fn refusal_says_what_would_help() {
                let steps = for_scenes($is_elastic, progress::errors_lead_to_a_fit::<$subject>);
                assert_eq!(steps.iter().any(|&steps| steps > 0), !$is_elastic);
            }
        }
    };
}

scenes!(heap, Heap, false);
scenes!(elastic_heap, Heap, true);
#[cfg(feature = "sync")]
scenes!(shared_heap, crate::common::models::subject::Shared, false);
#[cfg(feature = "sync")]
scenes!(
    shared_elastic_heap,
    crate::common::models::subject::Shared,
    true
);

#[test]
fn elastic_heap_is_never_blocked_by_a_block_larger_than_the_budget() {
    for_scenes(true, progress::length_never_blocks::<Heap>);
}
