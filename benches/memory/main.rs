//! How much memory the heap and its peers need.
//!
//! `cargo bench --bench memory -- [TABLE] [WORKLOAD...] [ALLOCATOR...] [quick]` prints the tables
//! `least`, `settings`, `peak`, `frames`, `shifting`, `survivors` and `cleared`, or only what is
//! named. `quick` makes one round of each timed run, and `-- picture` draws `docs/resident.svg`.
//! The last five tables and the picture need Linux with glibc, and their jemalloc is the system's
//! `libjemalloc.so.2`. In `survivors` the allocators run side by side, and each takes up to 2 GiB.

mod least;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod resident;
mod settings;
#[path = "../support/mod.rs"]
mod support;

use support::choice::Choice;
use support::workloads::Workload;

impl Choice {
    fn workloads(&self) -> Vec<Workload> {
        self.among(Workload::all(), |workload| &workload.name)
    }
}

fn main() {
    let choice = Choice::from_args();
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    if choice.names(resident::CHILD) {
        return resident::serve(&choice);
    } else if choice.names("picture") {
        return resident::draw();
    }
    let tables = [
        "least",
        "settings",
        "peak",
        "frames",
        "shifting",
        "survivors",
        "cleared",
    ];
    for table in choice.among(tables, |name| name) {
        match table {
            "least" => least::print(&choice.workloads()),
            "settings" => settings::print(&choice.workloads()),
            #[cfg(all(target_os = "linux", target_env = "gnu"))]
            _ => resident::print(table, &choice),
            #[cfg(not(all(target_os = "linux", target_env = "gnu")))]
            _ => println!("The table `{table}` needs Linux with glibc."),
        }
        println!();
    }
}
