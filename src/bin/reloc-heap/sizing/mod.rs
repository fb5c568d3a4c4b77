//! The `size` command: chooses the strategies of moving to try, and advises one of them.

mod clock;
mod elastic;
pub mod search;
pub mod speed;
mod timing;

use crate::error::CommandError;
use crate::progress;
use crate::quantity::BudgetSpec;
use crate::settings::{GoalName, RunSettings};
use crate::workload::Workload;
use clap::ValueEnum;
use elastic::ElasticEstimate;
use search::{CapacitySearch, LeastHeap};
use speed::CopyRate;

/// Compaction pays if it saves this share of the peak, after its records.
pub const WORTHWHILE_SAVING: f64 = 0.05;

pub struct SizingResult {
    pub no_moves: LeastHeap,
    pub ticks_alone: Vec<LeastHeap>,
    /// `None` with frames in flight, where an allocation never moves a block.
    pub on_allocation: Option<LeastHeap>,
    /// With a capacity that reads well. Moves on allocation are left on for what the trace did not
    /// show, even where it finishes without them.
    pub advised: RunSettings,
    /// What the estimates assume. A buffer has none.
    pub speed: Option<CopyRate>,
    /// `None` for a buffer.
    pub elastic: Option<ElasticEstimate>,
}

impl SizingResult {
    pub fn rows(&self) -> impl Iterator<Item = &LeastHeap> {
        ([&self.no_moves].into_iter())
            .chain(&self.ticks_alone)
            .chain(&self.on_allocation)
    }

    /// The bytes that compaction saves at best, before its records.
    pub fn saved_bytes(&self) -> usize {
        let capacity = |row: &LeastHeap| row.outcome.figures.capacity;
        capacity(&self.no_moves) - self.rows().map(capacity).min().unwrap_or(0)
    }

    pub fn record_bytes(&self) -> usize {
        self.no_moves.outcome.figures.metadata_bytes
    }

    /// A buffer's records are not weighed, since they lie in other memory, and its unit may be any.
    pub fn compaction_pays(&self, workload: &Workload) -> bool {
        let cost = workload.buffer.map_or(self.record_bytes(), |_| 0);
        let net_saving = self.saved_bytes().saturating_sub(cost);
        net_saving > 0 && workload.times_peak(net_saving) >= WORTHWHILE_SAVING
    }

    /// Whether the row's capacity and moves rest on the copy speed.
    pub fn is_estimate(&self, row: &LeastHeap) -> bool {
        self.speed.is_some() && row.outcome.settings.budget.time.is_some()
    }
}

pub fn find(
    workload: &Workload,
    budgets: &[BudgetSpec],
    goal: Option<GoalName>,
    speed: Option<CopyRate>,
) -> Result<SizingResult, CommandError> {
    if workload.peak_blocks == 0 {
        let name = &workload.name;
        return Err(format!("{name}: it has no allocation, so there is nothing to size").into());
    }
    let is_budget_given = !budgets.is_empty();
    let usual = workload.usual_budget_bytes();
    let around_usual = [usual / 4, usual, usual * 4].map(BudgetSpec::bytes);
    let (budgets, advised_budgets) = match budgets {
        _ if workload.frames == 0 => (&[][..], &[][..]),
        [] => (&around_usual[..], &around_usual[1..2]),
        given => (given, given),
    };
    let goals = goal.map_or(GoalName::value_variants().into(), |goal| vec![goal]);
    let unmoved = RunSettings {
        capacity: None,
        budget: BudgetSpec::NONE,
        alloc_budget: BudgetSpec::NONE,
        goal: goals[0],
    };
    let allocating = |strategy| RunSettings {
        alloc_budget: workload.alloc_budget(BudgetSpec::UNLIMITED),
        ..strategy
    };
    let allocations_move = !allocating(unmoved).alloc_budget.is_none();
    let mut strategies = vec![unmoved];
    strategies.extend(allocations_move.then(|| allocating(unmoved)));
    for &budget in budgets.iter().filter(|budget| !budget.is_none()) {
        strategies.extend(goals.iter().map(|&goal| RunSettings {
            budget,
            goal,
            ..unmoved
        }));
    }

    let search = CapacitySearch {
        workload,
        speed: (workload.buffer.is_none()).then(|| speed.unwrap_or_else(CopyRate::measure)),
        progress: progress::bar("sizing", strategies.len() as u64),
    };
    let mut ticks_alone = search.least_heaps(&strategies)?;
    let no_moves = ticks_alone.remove(0);
    let on_allocation = allocations_move.then(|| ticks_alone.remove(0));
    let best = (ticks_alone.iter().map(|row| &row.outcome))
        .filter(|outcome| advised_budgets.contains(&outcome.settings.budget))
        .min_by_key(|outcome| (outcome.figures.capacity, outcome.figures.bytes_moved))
        .unwrap_or(&on_allocation.as_ref().unwrap_or(&no_moves).outcome);
    // Moves can split the holes that later blocks would have fitted.
    let ticks_harm = !is_budget_given && no_moves.outcome.figures.capacity < best.figures.capacity;
    let best = if ticks_harm { &no_moves.outcome } else { best };
    let record_bytes = no_moves.outcome.figures.metadata_bytes;
    let elastic =
        (workload.buffer.is_none()).then(|| ElasticEstimate::estimate(workload, record_bytes));
    Ok(SizingResult {
        elastic: elastic.transpose()?,
        advised: allocating(advise(&search, best.settings, best.figures.capacity)?),
        speed: search.speed,
        no_moves,
        ticks_alone,
        on_allocation,
    })
}

/// Rounds the capacity up to whole KiB or MiB, and goes on up until the trace finishes in it.
/// If that passes the largest heap, `least` stands.
fn advise(
    search: &CapacitySearch<'_>,
    strategy: RunSettings,
    least: usize,
) -> Result<RunSettings, CommandError> {
    let mut capacity = least;
    loop {
        let step = if capacity < 32 << 20 {
            1 << 10
        } else {
            1 << 20
        };
        capacity = capacity.next_multiple_of(step);
        if capacity as u64 > search.largest().1 {
            let capacity = Some(least);
            return Ok(RunSettings {
                capacity,
                ..strategy
            });
        }
        let settings = RunSettings {
            capacity: Some(capacity),
            ..strategy
        };
        if search.finishes(settings)? {
            return Ok(settings);
        }
        capacity += capacity.div_ceil(100);
    }
}
