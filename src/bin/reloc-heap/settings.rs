//! How the heap of one run is set up.

use clap::ValueEnum;
use reloc_heap::Goal;

use crate::quantity::BudgetSpec;

#[derive(Clone, Copy)]
pub struct RunSettings {
    /// `None` for an elastic heap.
    pub capacity: Option<usize>,
    pub budget: BudgetSpec,
    pub alloc_budget: BudgetSpec,
    pub goal: GoalName,
}

impl RunSettings {
    pub fn without_moves(self) -> Self {
        Self {
            budget: BudgetSpec::NONE,
            alloc_budget: BudgetSpec::NONE,
            ..self
        }
    }

    /// What may move blocks, in a word.
    pub fn mover(self) -> &'static str {
        match (self.budget.is_none(), self.alloc_budget.is_none()) {
            (true, true) => "none",
            (false, true) => "ticks",
            (_, false) => "allocation",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum GoalName {
    /// Keep a large range free, then pack the heap
    Packed,
    /// Only keep a large range free
    Headroom,
}

impl GoalName {
    pub fn goal(self) -> Goal {
        match self {
            Self::Packed => Goal::Packed,
            Self::Headroom => Goal::Headroom,
        }
    }

    pub fn word(self) -> &'static str {
        match self {
            Self::Packed => "packed",
            Self::Headroom => "headroom",
        }
    }
}
