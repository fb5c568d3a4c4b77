//! How large a buffer an offset heap needs, and how long its calls take.
//!
//! `cargo bench --bench offsets` prints three tables. `-- least`, `-- ticks` or `-- churn` prints one.
//! Names of workloads may follow the first two.

mod churn;
mod ranges;
mod streams;
#[path = "../support/mod.rs"]
mod support;

use support::choice::Choice;
use support::workloads::Workload;

fn main() {
    let choice = Choice::from_args();
    let workloads = choice.among(Workload::all(), |workload| &workload.name);
    let tables = ["least", "ticks", "churn"];
    // A word such as `churn.*1,000` is also criterion's filter.
    let is_named = |table: &&str| std::env::args().any(|word| word.starts_with(table));
    let named: Vec<_> = tables.into_iter().filter(is_named).collect();
    for table in if named.is_empty() {
        tables.into()
    } else {
        named
    } {
        match table {
            "least" => streams::print_least(&workloads),
            "ticks" => streams::print_ticks(&workloads),
            _ => churn::print(&workloads),
        }
    }
}
