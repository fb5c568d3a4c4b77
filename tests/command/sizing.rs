//! What `size` answers, held against `replay`.

use std::fmt::Write;

use serde_json::Value;

use super::running::{NEEDS_A_MOVE, run};

/// Loads blocks of up to 64 KiB into a cache of 1 MiB, which evicts at random.
pub fn stream() -> String {
    let mut random = fastrand::Rng::with_seed(1);
    let (mut trace, mut live) = (String::new(), Vec::<(usize, usize)>::new());
    for id in 0..1500 {
        let size = random.usize(1..64 << 10) >> random.u8(..6);
        while live.iter().map(|(_, size)| size).sum::<usize>() + size > 1 << 20 {
            let (evicted, _) = live.swap_remove(random.usize(..live.len()));
            writeln!(trace, "f {evicted}").unwrap();
        }
        live.push((id, size));
        let align = if id % 10 == 0 { 256 } else { 16 };
        writeln!(
            trace,
            "a {id} {} {align}\nr {id} {size}\nt",
            size - size / 8
        )
        .unwrap();
    }
    trace
}

pub fn heaps(json: &Value) -> &[Value] {
    json["heaps"].as_array().unwrap()
}

/// The options that replay a heap of `size`'s list.
pub fn options(heap: &Value) -> String {
    let [budget, alloc_budget] = ["budget", "alloc_budget"]
        .map(|name| heap[name]["bytes"].to_string().replace("null", "unlimited"));
    let (capacity, goal) = (&heap["capacity"], heap["goal"].as_str().unwrap());
    format!("--capacity {capacity} --budget {budget} --alloc-budget {alloc_budget} --goal {goal}")
}

#[test]
fn size_finds_heaps_in_which_replay_finishes() {
    let json = run(NEEDS_A_MOVE, "size - --budget 1MiB --goal packed --json").json();
    let heaps = json["heaps"].as_array().unwrap();
    let ways = [
        "--alloc-budget 0",
        "--alloc-budget 0 --budget 1MiB",
        "--budget 0",
    ];
    assert_eq!(heaps.len(), ways.len());
    for ((heap, way), times_peak) in heaps.iter().zip(ways).zip([1.5, 1.0, 1.0]) {
        assert_eq!(heap["times_peak"], times_peak, "{way}");
        let replay = format!("replay - --capacity {} {way}", heap["capacity"]);
        assert_eq!(run(NEEDS_A_MOVE, &replay).status, 0);
    }
    assert_eq!(json["compaction_pays"], true);
    assert!(
        json["builder"]
            .as_str()
            .unwrap()
            .contains("Heap::builder(256 << 10)")
    );
}

#[test]
fn size_says_when_compaction_would_not_pay() {
    let ran = run("a 1 1000000\nt\nf 1\n", "size -");
    assert!(ran.out.contains("Compaction would not pay"), "{}", ran.out);
}

#[test]
fn size_advises_no_ticks_where_they_need_a_larger_heap_unless_a_budget_is_given() {
    // A cache that cycles through its assets, in which each load takes the place of the oldest.
    let mut random = fastrand::Rng::with_seed(1);
    let sizes = [(); 100].map(|()| random.usize(20_000..600_000));
    let frames = (0..400).map(|id| {
        let free = (id >= sizes.len()).then(|| format!("f {}\n", id - sizes.len()));
        let size = sizes[id % sizes.len()];
        format!("{}t\na {id} {size}\n", free.unwrap_or_default())
    });
    let trace: String = frames.collect();

    let json = run(&trace, "size - --goal packed --json").json();
    let capacity = |row: usize| heaps(&json)[row]["capacity"].as_u64().unwrap();
    assert!(capacity(0) < capacity(2), "{json}");
    assert!(!json["builder"].as_str().unwrap().contains("defrag"));
    let given = run(&trace, "size - --goal packed --budget 256KiB --json").json();
    assert!(given["builder"].as_str().unwrap().contains("defrag"));
}

#[test]
fn real_heap_makes_the_moves_that_size_reports() {
    let trace = stream();
    let json = run(&trace, "size - --json").json();
    assert_eq!(heaps(&json).len(), 8);
    for heap in heaps(&json) {
        let real = run(&trace, &format!("replay - {} --json", options(heap))).json();
        for field in ["refusals", "bytes_moved", "blocks_moved"] {
            assert_eq!(real[field], heap[field], "{field} of {heap}");
        }
    }
}

#[test]
fn least_heap_is_the_first_of_three_sizes_that_finish() {
    let trace = stream();
    let json = run(&trace, "size - --budget 16KiB --goal headroom --json").json();
    let percentages: Vec<u32> = (100..110)
        .chain((110..140).step_by(2))
        .chain((140..=200).step_by(5))
        .collect();
    let finishes = |percent: &u32| {
        let ratio = f64::from(*percent) / 100.0;
        let way = "--budget 16KiB --goal headroom --alloc-budget 0";
        run(&trace, &format!("replay - --capacity {ratio}x {way}")).status == 0
    };
    let finished: Vec<bool> = percentages.iter().map(finishes).collect();
    let first = finished
        .windows(3)
        .position(|three| three == [true; 3])
        .unwrap();
    let found = heaps(&json)[1]["times_peak"].as_f64().unwrap();
    assert_eq!((found * 100.0).round() as u32, percentages[first]);
}

#[test]
fn time_budget_buys_what_the_copy_speed_allows_and_is_marked() {
    let size = |speed: &str| {
        run(
            stream(),
            &format!("size - --budget 50us --goal packed --copy-speed {speed}"),
        )
    };
    let [slow, fast] = ["100MiB --json", "10GiB/s --json"].map(|speed| size(speed).json());
    let [slow_ticks, fast_ticks] = [&slow, &fast].map(|json| &heaps(json)[1]);
    assert!(fast_ticks["capacity"].as_u64() < slow_ticks["capacity"].as_u64());
    assert_eq!(fast_ticks["budget"]["time_us"], 50.0);
    let estimates = |heap: &Value| {
        heap["estimated"]
            .as_array()
            .unwrap()
            .contains(&"capacity".into())
    };
    assert!(heaps(&fast).iter().map(estimates).eq([false, true, false]));
    let text = size("10GiB").out;
    let marks = |start: &str| {
        text.lines()
            .find(|line| line.starts_with(start))
            .unwrap()
            .matches('~')
            .count()
    };
    assert_eq!([marks("none"), marks("ticks alone")], [1, 4]);
}

#[test]
#[cfg(all(target_os = "linux", target_arch = "x86_64", not(asan)))]
fn size_takes_none_of_the_memory_that_it_sizes() {
    let trace = NEEDS_A_MOVE
        .replace("65536", "8589934592")
        .replace("131072", "17179869184");
    let script = format!("ulimit -v 300000 && echo '{trace}' | \"$0\" size - --budget 1s --json");
    let json = super::running::run_in_shell(&script).json();
    assert_eq!(heaps(&json).last().unwrap()["capacity"], 32_u64 << 30);
}

#[test]
fn empty_blocks_are_advised_a_heap_that_is_not_empty() {
    let ran = run("a 1 0\n", "size -");
    assert!(ran.out.contains("Heap::builder(1 << 10)"), "{}", ran.out);
}

/// Levels of 8 and 24 MiB in turn, each of which lasts for 100 frames.
fn levels() -> String {
    let mut trace = String::new();
    for blocks in [128, 384, 128, 384, 128] {
        trace.extend((0..blocks).map(|id| format!("a {id} 65536\n")));
        trace += &"t\n".repeat(100);
        trace.extend((0..blocks).map(|id| format!("f {id}\n")));
    }
    trace
}

#[test]
fn estimate_of_an_elastic_heap_is_near_what_one_takes() {
    for trace in [stream(), levels()] {
        let estimate = &run(&trace, "size - --budget 0 --json").json()["elastic"];
        let real = run(&trace, "replay - --capacity elastic --json").json();
        assert_eq!(
            (&real["elastic"], &real["refusals"]),
            (&true.into(), &0.into())
        );
        for (estimated, measured) in [
            ("peak_footprint_bytes", "capacity"),
            ("mean_footprint_bytes", "mean_footprint_bytes"),
        ] {
            let ratio = estimate[estimated].as_f64().unwrap() / real[measured].as_f64().unwrap();
            assert!((0.85..1.15).contains(&ratio), "{estimated}: {ratio}");
        }
    }
}

#[test]
fn slowest_frame_includes_the_copies_and_a_timed_tick_stops_in_time() {
    let trace = NEEDS_A_MOVE
        .replace("65536", "1073741824")
        .replace("131072", "2147483648");
    let arguments = "size - --budget 100ms --goal packed --copy-speed 1GiB --json";
    let json = run(trace, arguments).json();
    let seconds = |heap: &Value| (heap["slowest_frame_us"].as_f64().unwrap() / 1e6).round();
    assert!(heaps(&json).iter().map(seconds).eq([0.0, 0.0, 1.0]));
}

#[test]
fn separator_within_a_number_of_an_option_is_refused() {
    for (arguments, cause) in [
        ("size - --budget 65,536", "a comma separates budgets"),
        ("size - --budget 1MiB,1,5MiB", "a comma separates budgets"),
        ("size - --budget 4.000", "give bytes"),
        ("size - --budget 1.000blocks", "give bytes"),
        ("replay - --capacity 64.000", "give a size"),
    ] {
        let ran = run(NEEDS_A_MOVE, arguments);
        assert!(ran.status == 2 && ran.err.contains(cause), "{}", ran.err);
    }
    let arguments = "size - --budget 0,64K,4096,8192 --budget 256B,512B --goal packed --json";
    let json = run(NEEDS_A_MOVE, arguments).json();
    let budgets: Vec<_> = heaps(&json)
        .iter()
        .map(|heap| &heap["budget"]["bytes"])
        .collect();
    assert_eq!(budgets, [0, 65536, 4096, 8192, 256, 512, 0]);
}
