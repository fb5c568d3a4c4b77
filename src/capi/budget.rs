//! Budgets, goals and reports.

use core::mem::MaybeUninit;
use core::time::Duration;

use super::blocks::rh_handle;
use super::error::Failure;
use crate::defrag::{Budget, Goal, Report, Status};
use crate::error::Obstacle;

/// The most that one call may spend on moving blocks. It stops at the first limit that it meets. To keep to
/// several, start from `rh_budget_unlimited()` and set them.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct rh_budget {
    pub bytes: usize,
    pub blocks: usize,
    pub nanoseconds: u64,
}

impl From<rh_budget> for Budget {
    fn from(budget: rh_budget) -> Self {
        let time = match budget.nanoseconds {
            u64::MAX => Self::UNLIMITED,
            nanoseconds => Self::time(Duration::from_nanos(nanoseconds)),
        };
        time.and(Self::bytes(budget.bytes))
            .and(Self::blocks(budget.blocks))
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn rh_budget_unlimited() -> rh_budget {
    rh_budget {
        bytes: usize::MAX,
        blocks: usize::MAX,
        nanoseconds: u64::MAX,
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn rh_budget_bytes(bytes: usize) -> rh_budget {
    rh_budget {
        bytes,
        ..rh_budget_unlimited()
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn rh_budget_blocks(blocks: usize) -> rh_budget {
    rh_budget {
        blocks,
        ..rh_budget_unlimited()
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn rh_budget_nanoseconds(nanoseconds: u64) -> rh_budget {
    rh_budget {
        nanoseconds,
        ..rh_budget_unlimited()
    }
}

/// What ticks work towards. 0 is `RH_GOAL_HEADROOM` for an elastic heap, and else `RH_GOAL_PACKED`.
pub type rh_goal = u32;
/// No holes at all.
pub const RH_GOAL_PACKED: rh_goal = 1;
/// One free range with room to spare for the largest recent request.
pub const RH_GOAL_HEADROOM: rh_goal = 2;

pub(super) fn goal_of(goal: rh_goal) -> Result<Option<Goal>, Failure> {
    match goal {
        0 => Ok(None),
        RH_GOAL_PACKED => Ok(Some(Goal::Packed)),
        RH_GOAL_HEADROOM => Ok(Some(Goal::Headroom)),
        _ => Err(Failure::Argument(
            "the goal is not 0, RH_GOAL_PACKED or RH_GOAL_HEADROOM",
        )),
    }
}

#[repr(C)]
pub enum rh_status {
    /// The goal is reached.
    RH_DONE = 0,
    RH_IN_PROGRESS = 1,
    /// More calls with this budget cannot help.
    RH_BLOCKED = 2,
}

#[repr(C)]
pub enum rh_obstacle {
    RH_OBSTACLE_NONE = 0,
    /// A block has to move within one call, and the budget is too small for that.
    RH_OBSTACLE_BUDGET = 1,
    RH_OBSTACLE_PIN = 2,
    RH_OBSTACLE_ALIGNMENT = 3,
    RH_OBSTACLE_CAPACITY = 4,
    RH_OBSTACLE_UNTAKEN_COPIES = 5,
    RH_OBSTACLE_SYSTEM_MEMORY = 6,
}

/// What one tick or compaction did.
#[repr(C)]
pub struct rh_report {
    pub bytes_moved: usize,
    pub blocks_moved: usize,
    pub status: rh_status,
    /// Why the status is `RH_BLOCKED`.
    pub obstacle: rh_obstacle,
    /// For `RH_OBSTACLE_BUDGET`, the budget that gets past it.
    pub least_bytes: usize,
    /// For `RH_OBSTACLE_PIN`, the block.
    pub pinned_block: rh_handle,
}

/// Hands over a report, if the caller wants it.
pub(super) fn tell(
    report: Report,
    result: Option<&mut MaybeUninit<rh_report>>,
) -> Result<(), Failure> {
    let (obstacle, least_bytes, pinned_block) = match report.obstacle {
        None => (rh_obstacle::RH_OBSTACLE_NONE, 0, 0),
        Some(Obstacle::Budget { least_bytes }) => (rh_obstacle::RH_OBSTACLE_BUDGET, least_bytes, 0),
        Some(Obstacle::Pin { handle_bits }) => (rh_obstacle::RH_OBSTACLE_PIN, 0, handle_bits),
        Some(Obstacle::Alignment) => (rh_obstacle::RH_OBSTACLE_ALIGNMENT, 0, 0),
        Some(Obstacle::Capacity) => (rh_obstacle::RH_OBSTACLE_CAPACITY, 0, 0),
        Some(Obstacle::UntakenCopies) => (rh_obstacle::RH_OBSTACLE_UNTAKEN_COPIES, 0, 0),
        Some(Obstacle::SystemMemory) => (rh_obstacle::RH_OBSTACLE_SYSTEM_MEMORY, 0, 0),
    };
    let status = match report.status {
        Status::Done => rh_status::RH_DONE,
        Status::InProgress => rh_status::RH_IN_PROGRESS,
        Status::Blocked => rh_status::RH_BLOCKED,
    };
    if let Some(result) = result {
        let Report {
            bytes_moved,
            blocks_moved,
            ..
        } = report;
        result.write(rh_report {
            bytes_moved,
            blocks_moved,
            status,
            obstacle,
            least_bytes,
            pinned_block,
        });
    }
    Ok(())
}
