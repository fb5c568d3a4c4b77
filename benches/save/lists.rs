//! Lists that grow and shrink, on a heap and as `Vec`s on the system's allocator.

use std::process::Command;

use fastrand::Rng;
use reloc_heap::{Budget, Handle, Heap};

use crate::support::compare::{Comparison, timed};

const LISTS: usize = 50_000;
/// The script repeats after so many frames, and is played once before anything is measured.
const FRAMES: usize = 128;
/// The longest that a list gets, and the most items that it gains in a frame.
const LOADS: [(u16, u8); 3] = [(32, 2), (256, 8), (1024, 32)];
/// Makes this program print the resident bytes of one way, at one load.
const CHILD: &str = "RELOC_HEAP_LISTS";

pub trait Lists {
    fn new() -> Self;
    fn push(&mut self, list: usize, item: u32);
    fn truncate(&mut self, list: usize, len: usize);
    fn end_frame(&mut self) {}
}

impl Lists for Vec<Vec<u32>> {
    fn new() -> Self {
        vec![Vec::new(); LISTS]
    }

    fn push(&mut self, list: usize, item: u32) {
        self[list].push(item);
    }

    fn truncate(&mut self, list: usize, len: usize) {
        self[list].truncate(len);
    }
}

pub struct OnHeap {
    pub heap: Heap,
    pub lists: Vec<Handle<[u32]>>,
}

impl Lists for OnHeap {
    fn new() -> Self {
        let mut heap = Heap::elastic().build().expect("the addresses are there");
        let lists = (0..LISTS).map(|_| heap.insert_slice(&[]).expect("it is empty"));
        let lists = lists.collect();
        Self { heap, lists }
    }

    fn push(&mut self, list: usize, item: u32) {
        self.heap.push(self.lists[list], item).expect("it fits");
    }

    fn truncate(&mut self, list: usize, len: usize) {
        (self.heap.truncate(self.lists[list], len)).expect("it is live");
    }

    fn end_frame(&mut self) {
        self.heap.defrag(Budget::bytes(64 << 10));
    }
}

#[derive(Clone, Copy)]
enum Change {
    Push(u8),
    Truncate(u16),
}

/// A change for each list in each frame. A list grows to a random length, is cut to a random part of
/// that, and so on.
pub struct Script(Vec<Change>);

impl Script {
    pub fn new((longest, most_pushes): (u16, u8)) -> Self {
        let (mut random, mut changes) = (Rng::with_seed(1), vec![Change::Push(0); FRAMES * LISTS]);
        for list in 0..LISTS {
            let (mut len, mut goal) = (0, random.u16(1..=longest));
            // Each list starts from nothing, at a frame of its own.
            let first = random.usize(..FRAMES);
            changes[first * LISTS + list] = Change::Truncate(0);
            for frame in (first + 1..FRAMES).chain(0..first) {
                changes[frame * LISTS + list] = if len < goal {
                    let pushes = u16::from(random.u8(..=most_pushes)).min(goal - len);
                    len += pushes;
                    Change::Push(pushes as u8)
                } else {
                    len = random.u16(..len);
                    goal = random.u16(len + 1..=longest);
                    Change::Truncate(len)
                };
            }
        }
        Self(changes)
    }

    fn play(&self, frame: usize, lists: &mut impl Lists) {
        for (list, &change) in self.0[frame % FRAMES * LISTS..][..LISTS].iter().enumerate() {
            match change {
                Change::Push(count) => (0..count).for_each(|item| lists.push(list, item.into())),
                Change::Truncate(len) => lists.truncate(list, len.into()),
            }
        }
        lists.end_frame();
    }

    pub fn played<L: Lists>(&self) -> L {
        let mut lists = L::new();
        (0..FRAMES).for_each(|frame| self.play(frame, &mut lists));
        lists
    }
}

fn case<L: Lists + 'static>(comparison: &mut Comparison<'_>, way: &str, load: (u16, u8)) {
    let job = format!("a frame of {LISTS} lists of up to {} items", load.0);
    comparison.case(&job, way, || {
        let (script, mut frames) = (Script::new(load), 0..);
        let mut lists: L = script.played();
        timed(move || script.play(frames.next().unwrap_or(0), &mut lists))
    });
}

pub fn compare_times(comparison: &mut Comparison<'_>) {
    for load in LOADS {
        case::<Vec<Vec<u32>>>(comparison, "Vec", load);
        case::<OnHeap>(comparison, "Heap", load);
    }
}

/// Only Linux tells.
fn resident_bytes() -> Option<usize> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kib = status.split_once("RssAnon:")?.1.split_whitespace().next()?;
    Some(kib.parse::<usize>().ok()? << 10)
}

/// The most after any frame of two plays of the script.
fn peak_resident<L: Lists>(script: &Script) -> Option<usize> {
    let (before, mut lists) = (resident_bytes()?, L::new());
    let peaks = (0..2 * FRAMES).map(|frame| {
        script.play(frame, &mut lists);
        resident_bytes()
    });
    Some(peaks.max()?? - before)
}

/// Returns whether this process was started for one figure of [`print_memory`], and has printed it.
pub fn run_as_child() -> bool {
    let Some(case) = std::env::var(CHILD)
        .ok()
        .and_then(|it| it.parse::<usize>().ok())
    else {
        return false;
    };
    let measure = [peak_resident::<Vec<Vec<u32>>>, peak_resident::<OnHeap>][case % 2];
    measure(&Script::new(LOADS[case / 2])).inspect(|bytes| print!("{bytes}"));
    true
}

/// Each figure is from a process of its own.
pub fn print_memory() {
    let measure = |case: usize| {
        let mut child = Command::new(std::env::current_exe().ok()?);
        let output = child.env(CHILD, case.to_string()).output().ok()?;
        str::from_utf8(&output.stdout).ok()?.parse::<f64>().ok()
    };
    println!("\n| {LISTS} lists of up to | peak resident: Vec | Heap |\n|---|---|---|");
    for (number, (longest, _)) in LOADS.into_iter().enumerate() {
        if let [Some(vec), Some(heap)] = [0, 1].map(|way| measure(2 * number + way)) {
            let ([vec_mib, heap_mib], ratio) = ([vec, heap].map(|it| it / 1048576.0), heap / vec);
            println!("| {longest} items | {vec_mib:.1} MiB | {heap_mib:.1} MiB ({ratio:.2}) |");
        }
    }
}
