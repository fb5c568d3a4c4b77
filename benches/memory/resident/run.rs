//! One workload on one allocator, in a child process.
//!
//! The child reads its steps from a pipe into one array. So it has freed nothing before it starts,
//! which an allocator could use again unseen.

use std::hint::black_box;
use std::io::{Read, Write};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use reloc_heap::Budget;

use super::allocators::{Allocator, Contender, Kind, elastic_heap};
use crate::Choice;
use crate::support::peers::{Handled, Store, SystemPeer};
use crate::support::workloads::{Step, Workload};

/// The argument that makes the program a child.
pub const CHILD: &str = "--child";
pub const FRAMES_PER_SECOND: u32 = 60;

#[derive(Clone, Copy)]
pub struct Manner {
    tick_bytes: usize,
    /// Some peers give memory back after a delay, so frames must take their time.
    real_time: bool,
    clears: bool,
}

impl Manner {
    pub const fn flat_out(tick_bytes: usize) -> Self {
        Self {
            tick_bytes,
            real_time: false,
            clears: false,
        }
    }

    pub const fn in_real_time(tick_bytes: usize) -> Self {
        Self {
            real_time: true,
            ..Self::flat_out(tick_bytes)
        }
    }

    pub const fn then_cleared() -> Self {
        Self {
            clears: true,
            ..Self::flat_out(0)
        }
    }
}

/// Sizes are the bytes that are resident beyond those at the start, without the program's code.
pub struct Outcome {
    pub nanos: usize,
    pub peak: usize,
    pub last: usize,
    /// At the end of each frame, if it ran in real time.
    pub frames: Vec<usize>,
}

pub fn run(contender: &Contender, workload: &Workload, manner: Manner) -> Outcome {
    let mut child = Command::new(std::env::current_exe().expect("the program has a path"))
        .args([CHILD, contender.name])
        .envs(contender.environment.iter().copied())
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .expect("the program starts");
    let header = [
        [workload.steps.len(), workload.names],
        [workload.live_bytes.len(), manner.tick_bytes],
        [manner.real_time.into(), manner.clears.into()],
    ];
    let steps = workload.steps.iter().map(|&step| match step {
        Step::Alloc { block, size } => [block, size],
        Step::Free { block } => [block, 0],
        Step::Tick => [usize::MAX, 0],
    });
    let words = header.into_iter().chain(steps).flatten();
    let input: Vec<u8> = words.flat_map(usize::to_ne_bytes).collect();
    let sent = child.stdin.take().expect("it is piped").write_all(&input);
    let output = child.wait_with_output().expect("the child ends");
    assert!(
        sent.is_ok() && output.status.success(),
        "{} failed",
        contender.name
    );
    let (words, _) = output.stdout.as_chunks();
    let words: Vec<_> = words.iter().copied().map(usize::from_ne_bytes).collect();
    Outcome {
        nanos: words[0],
        peak: words[1],
        last: words[2],
        frames: words[3..].to_vec(),
    }
}

/// For runs in real time, which mostly sleep.
pub fn run_side_by_side(contenders: &[Contender], work: &Workload, manner: Manner) -> Vec<Outcome> {
    std::thread::scope(|scope| {
        let start = |contender| scope.spawn(move || run(contender, work, manner));
        let runs: Vec<_> = contenders.iter().map(start).collect();
        let ends = runs.into_iter().map(|run| run.join().expect("it ran"));
        ends.collect()
    })
}

/// The child's side of [`run`].
pub fn serve(choice: &Choice) {
    let others = [Contender::GLIBC_BEHIND_TABLE, Contender::TICKS_ALONE];
    let all = Contender::ALL.into_iter().chain(others);
    match choice.among(all, |contender| contender.name)[0].kind {
        Kind::Elastic { alloc_budget } => play(|| elastic_heap(alloc_budget)),
        Kind::Malloc(malloc) => play(|| malloc),
        Kind::GlibcBehindTable => play(|| Handled::<SystemPeer>::new(0, 0)),
    }
}

fn play<A: Allocator>(build: impl FnOnce() -> A) {
    let mut input = std::io::stdin().lock();
    let mut word = || {
        let mut bytes = [0; size_of::<usize>()];
        input.read_exact(&mut bytes).expect("the parent writes");
        usize::from_ne_bytes(bytes)
    };
    let [steps, names, frames, tick_bytes, real_time, clears] = std::array::from_fn(|_| word());
    let steps: Vec<_> = (0..steps).map(|_| [word(), word()]).collect();
    // Written now, so that their pages are not counted as the allocator's.
    let mut keys: Vec<Option<A::Key>> = (0..names).map(|_| black_box(None)).collect();
    let mut residents = black_box(vec![usize::MAX; frames * real_time]);

    let before = status("RssAnon:");
    let resident = || status("RssAnon:").saturating_sub(before);
    let start = Instant::now();
    let mut allocator = build();
    let (mut frame_start, mut unsampled) = (start, residents.iter_mut());
    for &[block, size] in &steps {
        match keys.get_mut(block) {
            Some(key) if size > 0 => *key = Some(allocator.load(size)),
            // SAFETY: the key came from `load`, and is forgotten.
            Some(key) => unsafe { allocator.free(key.take().expect("it is live")) },
            None => {
                allocator.end_frame(Budget::bytes(tick_bytes));
                if let Some(sample) = unsampled.next() {
                    *sample = resident();
                    let frame = Duration::from_secs(1) / FRAMES_PER_SECOND;
                    std::thread::sleep(frame.saturating_sub(frame_start.elapsed()));
                    frame_start = Instant::now();
                }
            }
        }
    }
    let nanos = start.elapsed().as_nanos() as usize;
    let peak = status("VmHWM:") - status("RssFile:") - before;
    if clears == 1 {
        // SAFETY: as above.
        unsafe { allocator.clear(keys.iter_mut().filter_map(Option::take)) };
    }
    let words = [nanos, peak, resident()].into_iter().chain(residents);
    let output: Vec<u8> = words.flat_map(usize::to_ne_bytes).collect();
    (std::io::stdout().write_all(&output)).expect("the parent reads");
}

/// A size from the kernel's account of this process. It allocates nothing.
fn status(field: &str) -> usize {
    let mut text = [0; 4096];
    let file = std::fs::File::open("/proc/self/status");
    let len = (file.and_then(|mut file| file.read(&mut text))).expect("/proc is mounted");
    let text = str::from_utf8(&text[..len]).expect("it is text");
    let (_, rest) = text.split_once(field).expect("the field is there");
    let kibibytes = rest.split_whitespace().next().map(str::parse::<usize>);
    kibibytes.and_then(Result::ok).expect("it is a size") << 10
}
