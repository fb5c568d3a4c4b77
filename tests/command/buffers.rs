//! The command on GPU buffers.

use std::fs;

use reloc_heap::trace::Recording;
use reloc_heap::{Budget, OffsetHeap, OffsetHeapBuilder};
use serde_json::Value;

use super::running::{NEEDS_A_MOVE, assert_refused, replay, run};
use super::sizing::{heaps, options, stream};

const TICK: usize = 4096;

/// Replaces one of 100 meshes each frame, counting in vertices. Returns its trace and its refusals.
fn stream_meshes(builder: OffsetHeapBuilder) -> (Vec<u8>, u64) {
    let (mut space, mut random) = (builder.build().unwrap(), fastrand::Rng::with_seed(1));
    let recording = Recording::start_offsets(&mut space, Vec::new());
    let mut meshes = Vec::new();
    for _ in 0..600 {
        if meshes.len() == 100 {
            (space.free(meshes.swap_remove(random.usize(..100)))).unwrap();
        }
        meshes.extend(space.alloc(random.u64(3..3000), 1).ok());
        space.take_copies().count();
        space.defrag(Budget::bytes(TICK));
        space.take_copies().count();
    }
    let trace = recording.finish_offsets(&mut space).unwrap();
    (trace, space.stats().refusals)
}

#[test]
fn recorded_buffer_is_sized_with_its_own_settings_and_fits_the_answer() {
    for (frames, disjoint, line) in [
        (0, false, ".granule(1)"),
        (0, true, ".disjoint_copies(true)"),
        (2, false, ".frames_in_flight(2)"),
    ] {
        let builder = |capacity| {
            let builder = OffsetHeap::builder(capacity).alloc_budget(Budget::ZERO);
            builder.frames_in_flight(frames).disjoint_copies(disjoint)
        };
        let (trace, _) = stream_meshes(builder(1 << 20));
        let arguments = format!("size - --budget {TICK} --goal packed --json");
        let json = run(trace, &arguments).json();
        let code = json["builder"].as_str().unwrap();
        assert!(
            code.contains("OffsetHeap::") && code.contains(line),
            "{code}"
        );
        assert_eq!(json["elastic"], Value::Null);

        let refusals = |capacity: &Value| stream_meshes(builder(capacity.as_u64().unwrap())).1;
        assert_eq!(refusals(&heaps(&json)[1]["capacity"]), 0, "{line}");
        assert_ne!(refusals(&json["peak_bytes"]), 0, "{line}");
    }
}

#[test]
fn freed_range_counts_until_its_frames_have_passed() {
    let trace = "a 1 4096\nt\nf 1\n".repeat(10);
    for frames in [0, 1, 3] {
        let json = run(
            &trace,
            &format!("size - --frames-in-flight {frames} --json"),
        )
        .json();
        let least = heaps(&json)[0]["times_peak"].as_f64().unwrap();
        let needed = f64::from(frames + 1);
        assert!((needed..needed * 1.25).contains(&least), "{least}");
        let moves_on_allocation = heaps(&json).last().unwrap()["moves"] == "allocation";
        assert_eq!(moves_on_allocation, frames == 0);
    }
}

#[test]
fn replay_of_a_buffer_makes_the_moves_that_size_reports() {
    let trace = stream();
    for buffer in ["--frames-in-flight 2", "--disjoint-copies"] {
        let json = run(&trace, &format!("size - {buffer} --budget 64KiB --json")).json();
        for heap in heaps(&json) {
            let arguments = format!("replay - {buffer} {} --json", options(heap));
            let real = run(&trace, &arguments).json();
            assert_eq!(real["refusals"], 0);
            assert_eq!(real["bytes_moved"], heap["bytes_moved"]);
            assert_eq!(real["contents_intact"], Value::Null);
        }
    }
}

#[test]
fn buffer_may_be_larger_than_any_heap() {
    let trace = "a 1 40000000000\na 2 40000000000\nt\n";
    let json = run(trace, "size - --frames-in-flight 2 --json").json();
    assert_eq!(heaps(&json)[0]["times_peak"], 1.0);
}

#[test]
fn report_draws_a_buffer() {
    let arguments = "replay - --frames-in-flight 2 --capacity 1x --report r.html";
    let ran = run(NEEDS_A_MOVE, arguments);
    let page = fs::read_to_string(ran.folder.path().join("r.html")).unwrap();
    assert_eq!(ran.status, 1);
    assert!(page.contains("a buffer with 2 frames in flight"));
    assert_eq!(page.matches("href=\"data:image/png").count(), 2);
    assert!(ran.out.contains("allocations move nothing"), "{}", ran.out);

    let elastic = run("t", "replay - --frames-in-flight 2 --capacity elastic");
    assert!(elastic.status == 2 && elastic.err.contains("cannot be elastic"));
}

#[test]
fn recording_at_the_limits_of_an_offset_heap_is_sized_and_replayed() {
    let largest = (1 << 48) - (1 << 17);
    for (capacity, granule, blocks) in [
        (64 << 20, 1, &[(100, 4), (8 << 20, 4 << 20)][..]),
        (3 << 30, 1, &[(1, 1 << 30), (1, 1 << 30)]),
        (200 << 30, 1, &[(100 << 30, 1 << 16), (0, 1 << 37)]),
        (largest, 1, &[(largest, 1)]),
        (largest, 1, &[(1, 1), (largest - (1 << 30), 1 << 29)]),
        (1 << 40, 1 << 30, &[(1, 1 << 60), (5, 1)]),
    ] {
        let mut space = OffsetHeap::builder(capacity)
            .granule(granule)
            .build()
            .unwrap();
        let recording = Recording::start_offsets(&mut space, Vec::new());
        for &(size, align) in blocks {
            space.alloc(size, align).unwrap();
            space.defrag(Budget::ZERO);
        }
        let trace = recording.finish_offsets(&mut space).unwrap();
        for heap in heaps(&run(&trace, "size - --json").json()) {
            let ran = run(
                &trace,
                &format!("replay - {} --report r.svg", options(heap)),
            );
            assert_eq!(ran.status, 0, "{blocks:?}: {}{}", ran.out, ran.err);
        }
    }
}

#[test]
fn more_live_bytes_than_64_bits_count_are_refused() {
    let blocks = (0..70_000).map(|id| format!("a {id} 0xffffffffffff\n"));
    let trace =
        "# offset heap: granule 1, frames in flight 0\n".to_owned() + &blocks.collect::<String>();
    for verb in ["size", "replay"] {
        let ran = run(&trace, &format!("{verb} -"));
        assert!(
            ran.status == 2 && ran.err.contains("a peak of"),
            "{}",
            ran.err
        );
    }
}

#[test]
fn lifetimes_of_a_buffer_may_be_aligned_beyond_a_heap() {
    let table = "id,lower,upper,size,alignment\nmsaa,0,1,8388608,4194304\n";
    assert_eq!(run(table, "size - --frames-in-flight 0").status, 0);
    assert_refused(table, "line 2: the alignment 4194304");
}

#[test]
fn settings_of_a_buffer_survive_a_spreadsheet() {
    for comment in [
        "# offset heap: granule 4, frames in flight 2,,",
        "\"# offset heap: granule 4\";\" frames in flight 2\"",
        &"# offset heap: granule 4, frames in flight 2".replace(' ', "\u{a0}"),
        "#\tOffset\theap:\tgranule\t4,\tframes\tin\tflight\t2",
    ] {
        let json = replay(format!("{comment}\na 1 3 4194304\n"));
        assert_eq!([&json["frames_in_flight"], &json["peak_bytes"]], [2, 4]);
    }
    assert_refused(
        "# offset heap: granule 4, frames 2\nt\n",
        "line 1: cannot read",
    );
}
