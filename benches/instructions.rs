//! Instructions of the churns, look-ups and replays that the `heap` benchmark times, beside
//! mimalloc's. It runs itself under callgrind, and the counts include its own loops.
//!
//! `cargo bench --bench instructions -- [churn] [look-up] [replay] [WORKLOAD...]`

mod support;

use std::hint::black_box;
use support::callgrind;

use reloc_heap::Heap;
use support::choice::Choice;
use support::churn::{Churn, POPULATIONS};
use support::peers::{Handled, Mimalloc, Store};
use support::workloads::Workload;

const JOBS: [&str; 3] = ["churn", "look-up", "replay"];
const CALLS: usize = 100_000;

#[inline(never)]
fn counted_work(work: &mut dyn FnMut()) {
    work();
    // A tail call would leave the function before the work is done.
    black_box(());
}

fn work<S: Store>(choice: &Choice) {
    if choice.names("replay") {
        let workload = &choice.among(Workload::all(), |workload| &workload.name)[0];
        let mut store: S = workload.roomy_store();
        let mut replay = || assert!(workload.play(&mut store, S::tick));
        replay();
        return counted_work(&mut replay);
    }
    let mut churn = Churn::<S>::new(choice.among(POPULATIONS, |population| population.name)[0]);
    if choice.names("churn") {
        counted_work(&mut || (0..CALLS).for_each(|_| churn.replace_one()));
    } else {
        counted_work(&mut || (0..CALLS).for_each(|_| _ = black_box(churn.read_one())));
    }
}

/// The name of each row of `job`, and its number of steps.
fn rows(job: &str, choice: &Choice) -> Vec<(String, usize)> {
    if job != "replay" {
        return POPULATIONS.map(|it| (it.name.into(), CALLS)).into();
    }
    let workloads = choice.among(Workload::all(), |workload| &workload.name);
    let row = |workload: Workload| (workload.name, workload.steps.len());
    workloads.into_iter().map(row).collect()
}

fn main() {
    let choice = Choice::from_args();
    let stores = [Heap::NAME, Handled::<Mimalloc>::NAME];
    if choice.names(callgrind::CHILD) {
        return match choice.names(Heap::NAME) {
            true => work::<Heap>(&choice),
            false => work::<Handled<Mimalloc>>(&choice),
        };
    }
    println!("| instructions a step | {} | ratio |", stores.join(" | "));
    println!("|---|---|---|---|");
    for job in choice.among(JOBS, |job| job) {
        for (name, steps) in rows(job, &choice) {
            let count = |store| callgrind::instructions("counted_work", &[job, &name, store]);
            let [Some(ours), Some(peer)] = stores.map(count) else {
                return println!("{}", callgrind::MISSING);
            };
            let [ours, peer] = [ours, peer].map(|all| all as f64 / steps as f64);
            println!(
                "| {job} {name} | {ours:.1} | {peer:.1} | {:.2} |",
                ours / peer
            );
        }
    }
}
