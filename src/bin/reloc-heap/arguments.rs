//! The command line.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::{Args, Parser};

use crate::quantity::{BudgetList, BudgetSpec, Capacity, parse_bytes_per_second};
use crate::settings::GoalName;
use crate::terminal::printable;

/// Finds the heap and the budget that a program needs, from a trace of its allocations.
#[derive(Parser)]
#[command(name = "reloc-heap", version, after_help = AFTER_HELP)]
pub enum Arguments {
    /// Run a trace in one heap, verify every block, and print the figures
    #[command(after_help = AFTER_HELP, after_long_help = long_help(include_str!("help/replay.txt")))]
    Replay(ReplayArguments),
    /// Find the least heap that finishes a trace, and print the builder call for it
    #[command(after_help = AFTER_HELP, after_long_help = long_help(include_str!("help/size.txt")))]
    Size(SizeArguments),
}

impl Arguments {
    /// The error may also be a request for help or for the version.
    pub fn of_process() -> Result<Self, clap::Error> {
        Self::try_parse().map_err(|error| {
            // clap repeats arguments as they are, so its message is taken from printable ones.
            let shown = std::env::args_os().map(|word| printable(&word.to_string_lossy()));
            (Self::try_parse_from(shown).err()).unwrap_or_else(|| clap::Error::new(error.kind()))
        })
    }
}

const AFTER_HELP: &str = include_str!("help/values.txt");

fn long_help(own: &str) -> String {
    [own, include_str!("help/limits.txt"), AFTER_HELP].join("\n")
}

#[derive(Args)]
pub struct InputArguments {
    /// A trace, lifetimes as CSV, or a recording of mtrace or heaptrack; - is standard input
    pub trace: PathBuf,
    /// End a frame after so many operations, in place of the file's own frames
    #[arg(long, value_name = "OPERATIONS")]
    pub frame_every: Option<NonZeroUsize>,
    /// Run it as a GPU buffer, in an OffsetHeap with so many frames in flight [default: as recorded]
    #[arg(long, value_name = "FRAMES")]
    pub frames_in_flight: Option<u32>,
    /// Run it as a GPU buffer whose copies never overlap their sources [default: as recorded]
    #[arg(long)]
    pub disjoint_copies: bool,
}

#[derive(Args)]
pub struct ReplayArguments {
    #[command(flatten)]
    pub source: InputArguments,
    /// The heap's size (256MiB), a multiple of the trace's peak (1.05x), or elastic
    #[arg(long, default_value = "1.05x", value_name = "SIZE")]
    pub capacity: Capacity,
    /// What `defrag` may do each frame [default: 0; with --report or if elastic, about 1/128 of the peak]
    #[arg(long)]
    pub budget: Option<BudgetSpec>,
    /// What one allocation may move to make room
    #[arg(long, default_value = "unlimited", value_name = "BUDGET")]
    pub alloc_budget: BudgetSpec,
    /// Where `defrag` stops [default: packed; for an elastic heap, headroom]
    #[arg(long, ignore_case = true)]
    pub goal: Option<GoalName>,
    /// Draw the run with and without moves: a web page (.html), its picture (.svg) or its maps (.png)
    #[arg(long, value_name = "FILE")]
    pub report: Option<PathBuf>,
    /// Print JSON, with sizes in bytes and times in microseconds
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct SizeArguments {
    #[command(flatten)]
    pub source: InputArguments,
    /// The budgets to try, with commas between [default: three around 1/128 of the peak]
    #[arg(long)]
    pub budget: Vec<BudgetList>,
    /// Try only this goal [default: both]
    #[arg(long, ignore_case = true)]
    pub goal: Option<GoalName>,
    /// The bytes that the target machine copies in a second, such as 5GiB [default: measured here]
    #[arg(long, value_name = "SIZE", value_parser = parse_bytes_per_second)]
    pub copy_speed: Option<f64>,
    /// Print JSON, with sizes in bytes and times in microseconds
    #[arg(long)]
    pub json: bool,
}
