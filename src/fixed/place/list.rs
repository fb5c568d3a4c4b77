//! The intrusive doubly linked list that holes and pages are kept in.

use core::hint::select_unpredictable;

use super::strategy::{WORD, ensure};
use crate::check::CheckError;
use crate::fixed::backing::{Address, NONE, Records};

/// A doubly linked list whose nodes begin with two words: the next node and the previous one.
///
/// Whether a node has a neighbour cannot be predicted. So there is no branch on that: the link that
/// is meant for a missing neighbour is written to the node itself, where it does no harm.
#[derive(Clone, Copy)]
pub(super) struct InBandList {
    pub(super) head: Address,
}

impl InBandList {
    pub(super) const EMPTY: Self = Self { head: NONE };

    #[inline]
    pub(super) fn push(&mut self, records: Records<'_>, node: Address) {
        records.write(neighbour_or(node, self.head) + WORD, node);
        records.write(node, [self.head, NONE]);
        self.head = node;
    }

    #[inline]
    pub(super) fn remove(&mut self, records: Records<'_>, node: Address) {
        let [next, previous]: [Address; 2] = records.read(node);
        records.write(neighbour_or(node, next) + WORD, previous);
        records.write(neighbour_or(node, previous), next);
        self.head = select_unpredictable(previous == NONE, next, self.head);
    }

    /// Counts the nodes, and follows no link that `check_node` has not passed. A circle shows as a
    /// wrong back link.
    pub(super) fn check(
        self,
        records: Records<'_>,
        check_node: impl Fn(Address) -> Result<(), CheckError>,
    ) -> Result<usize, CheckError> {
        let (mut node, mut previous, mut count) = (self.head, NONE, 0);
        while node != NONE {
            check_node(node)?;
            let [next, back]: [Address; 2] = records.read(node);
            ensure(back == previous, node)?;
            (previous, node, count) = (node, next, count + 1);
        }
        Ok(count)
    }
}

#[inline]
fn neighbour_or(node: Address, neighbour: Address) -> Address {
    select_unpredictable(neighbour == NONE, node, neighbour)
}
