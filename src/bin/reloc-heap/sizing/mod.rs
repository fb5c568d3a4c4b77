//! Chooses the ways of moving to try, and advises one of them.

mod clock;
mod elastic;
pub mod search;
pub mod speed;
mod timing;

use crate::failure::Failure;
use crate::progress;
use crate::quantity::Allowance;
use crate::settings::{GoalName, Settings};
use crate::workload::Workload;
use elastic::Elastic;
use search::{Row, Search};
use speed::CopySpeed;

/// Compaction pays if it saves this share of the peak, after its records.
pub const WORTHWHILE_SAVING: f64 = 0.05;

pub struct Sizing {
    pub no_moves: Row,
    pub ticks_alone: Vec<Row>,
    /// `None` with frames in flight, where an allocation never moves a block.
    pub on_allocation: Option<Row>,
    /// With a capacity that reads well. Moves on allocation are left on for what the trace did not
    /// show, even where it finishes without them.
    pub advised: Settings,
    /// What the estimates assume. A buffer has none.
    pub speed: Option<CopySpeed>,
    /// `None` for a buffer.
    pub elastic: Option<Elastic>,
}

impl Sizing {
    pub fn rows(&self) -> impl Iterator<Item = &Row> {
        ([&self.no_moves].into_iter())
            .chain(&self.ticks_alone)
            .chain(&self.on_allocation)
    }

    /// The bytes that compaction saves at best, before its records.
    pub fn saved_bytes(&self) -> usize {
        let capacity = |row: &Row| row.outcome.figures.capacity;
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
    pub fn is_estimate(&self, row: &Row) -> bool {
        self.speed.is_some() && row.outcome.settings.budget.time.is_some()
    }
}

pub fn find(
    workload: &Workload,
    budgets: &[Allowance],
    goal: Option<GoalName>,
    speed: Option<CopySpeed>,
) -> Result<Sizing, Failure> {
    if workload.peak_blocks == 0 {
        let name = &workload.name;
        return Err(format!("{name}: it has no allocation, so there is nothing to size").into());
    }
    let is_budget_given = !budgets.is_empty();
    let usual = workload.usual_budget_bytes();
    let around_usual = [usual / 4, usual, usual * 4].map(Allowance::bytes);
    let (budgets, advised_budgets) = match budgets {
        _ if workload.frames == 0 => (&[][..], &[][..]),
        [] => (&around_usual[..], &around_usual[1..2]),
        given => (given, given),
    };
    let goals = goal.map_or(vec![GoalName::Packed, GoalName::Headroom], |goal| {
        vec![goal]
    });
    let still = Settings {
        capacity: None,
        budget: Allowance::NONE,
        alloc_budget: Allowance::NONE,
        goal: goals[0],
    };
    let allocating = |way| Settings {
        alloc_budget: workload.alloc_budget(Allowance::UNLIMITED),
        ..way
    };
    let allocations_move = !allocating(still).alloc_budget.is_none();
    let mut ways = vec![still];
    ways.extend(allocations_move.then(|| allocating(still)));
    for &budget in budgets.iter().filter(|budget| !budget.is_none()) {
        ways.extend(goals.iter().map(|&goal| Settings {
            budget,
            goal,
            ..still
        }));
    }

    let search = Search {
        workload,
        speed: (workload.buffer.is_none()).then(|| speed.unwrap_or_else(CopySpeed::measure)),
        progress: progress::bar("sizing", ways.len() as u64),
    };
    let mut ticks_alone = search.least_heaps(&ways)?;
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
    let elastic = (workload.buffer.is_none()).then(|| Elastic::estimate(workload, record_bytes));
    Ok(Sizing {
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
fn advise(search: &Search<'_>, way: Settings, least: usize) -> Result<Settings, Failure> {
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
            return Ok(Settings { capacity, ..way });
        }
        let settings = Settings {
            capacity: Some(capacity),
            ..way
        };
        if search.finishes(settings)? {
            return Ok(settings);
        }
        capacity += capacity.div_ceil(100);
    }
}
