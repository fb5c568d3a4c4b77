//! The command on GPU buffers.

use std::fs;

use reloc_heap::trace::Recording;
use reloc_heap::{Budget, OffsetHeap, OffsetHeapBuilder};
use serde_json::Value;

use crate::running::{NEEDS_A_MOVE, run};
use crate::sizing::{heaps, options, stream};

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
