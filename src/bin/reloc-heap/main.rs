//! The `reloc-heap` command: replays a trace, and finds the heap that it needs.

#![forbid(unsafe_code)]

mod arena;
mod arguments;
#[path = "../../trace/limits.rs"]
mod block_limits;
#[path = "../../trace/decoding.rs"]
mod decoding;
mod error;
mod input;
mod output;
mod progress;
mod quantity;
mod replay;
mod report;
mod settings;
mod sizing;
mod terminal;
mod workload;

use std::process::ExitCode;

use reloc_heap::Heap;

use arena::heap::HeapArena;
use arena::interface::Arena;
use arena::offsets::OffsetArena;
use arguments::{Arguments, ReplayArguments, SizeArguments};
use error::CommandError;
use quantity::{BudgetSpec, Capacity};
use replay::RunResult;
use report::file::ReportFile;
use settings::{GoalName, RunSettings};
use sizing::speed::CopyRate;
use workload::Workload;

const REFUSED: u8 = 1;
const BAD_INPUT: u8 = 2;
const CORRUPTED: u8 = 3;

fn main() -> ExitCode {
    let finished = match Arguments::of_process() {
        Ok(Arguments::Replay(arguments)) => run_replay(&arguments),
        Ok(Arguments::Size(arguments)) => run_size(&arguments),
        Err(usage) if usage.use_stderr() => {
            _ = usage.print();
            Ok(BAD_INPUT.into())
        }
        Err(help) => terminal::check_written(help.print()).map(|()| ExitCode::SUCCESS),
    };
    finished.unwrap_or_else(|error| {
        terminal::print_error(&error);
        ExitCode::from(BAD_INPUT)
    })
}

fn run_replay(arguments: &ReplayArguments) -> Result<ExitCode, CommandError> {
    let workload = input::read(&arguments.source)?;
    let is_elastic = arguments.capacity == Capacity::Elastic;
    if is_elastic && workload.buffer.is_some() {
        return Err("a GPU buffer cannot be elastic; give --capacity a size, such as 1.2x".into());
    }
    if is_elastic && arguments.report.is_some() {
        return Err("a report draws a fixed heap; give --capacity a size, such as 1.02x".into());
    }
    let report_file = (arguments.report.as_deref())
        .map(|path| ReportFile::open(path, &arguments.source.trace))
        .transpose()?;
    // Without ticks a report would have little to show, and an elastic heap would never shrink.
    let default_budget = match is_elastic || report_file.is_some() {
        true => BudgetSpec::bytes(workload.usual_budget_bytes()),
        false => BudgetSpec::NONE,
    };
    let settings = RunSettings {
        capacity: arguments.capacity.bytes(workload.peak_bytes),
        budget: arguments.budget.unwrap_or(default_budget),
        alloc_budget: workload.alloc_budget(arguments.alloc_budget),
        goal: arguments.goal.unwrap_or(match is_elastic {
            true => GoalName::Headroom,
            false => GoalName::Packed,
        }),
    };
    let outcome = match workload.buffer {
        Some(_) => replay_in(
            OffsetArena::new(&workload, settings)?,
            &workload,
            settings,
            report_file,
        ),
        None => replay_in(
            HeapArena::new(&workload, settings)?,
            &workload,
            settings,
            report_file,
        ),
    }?;
    match arguments.json {
        true => terminal::print_json(&output::json::replay(&workload, &outcome)),
        false => terminal::print(&output::text::replay(&workload, &outcome)),
    }?;
    Ok(match (outcome.damaged_blocks, outcome.refusals) {
        (1.., _) => CORRUPTED.into(),
        (0, 1..) => REFUSED.into(),
        (0, 0) => ExitCode::SUCCESS,
    })
}

fn replay_in(
    arena: impl Arena,
    workload: &Workload,
    settings: RunSettings,
    report_file: Option<ReportFile>,
) -> Result<RunResult, CommandError> {
    match report_file {
        Some(report_file) => report::replay_into(report_file, arena, workload, settings),
        None => Ok(replay::show(arena, workload, settings, |_| ())),
    }
}

fn run_size(arguments: &SizeArguments) -> Result<ExitCode, CommandError> {
    let workload = input::read(&arguments.source)?;
    let speed = (arguments.copy_speed).map(|bytes_per_second| CopyRate { bytes_per_second });
    let budgets: Vec<_> = arguments
        .budget
        .iter()
        .flat_map(|list| &list.0)
        .copied()
        .collect();
    let sizing = sizing::find(&workload, &budgets, arguments.goal, speed)?;
    match arguments.json {
        true => terminal::print_json(&output::json::size(&workload, &sizing)),
        false => terminal::print(&output::text::size(&workload, &sizing)),
    }?;
    Ok(ExitCode::SUCCESS)
}
