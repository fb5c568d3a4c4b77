//! Priority queues of values that each have a slot of their own.
//!
//! Each queue is a treap whose nodes lie in pages, by slot. So only [`Queues::reserve`] allocates, and
//! no call copies the nodes. A change takes O(log n), and O(1) at a queue's ends.

#![forbid(unsafe_code)]

use core::iter::successors;
use core::ops::{Index, IndexMut, Range};
use std::boxed::Box;
use std::vec::Vec;

use crate::error::Error;
use crate::fallible::{try_boxed_array, try_grow};

const PAGE_LEN: usize = 64;
const NONE: u32 = u32::MAX;
/// The sides of a node, and the ends of a queue.
const LOW: usize = 0;
const HIGH: usize = 1;

struct QueueNode<R, T> {
    rank: R,
    parent: u32,
    children: [u32; 2],
    queue: u8,
    value: T,
}

type NodePage<R, T> = [Option<QueueNode<R, T>>; PAGE_LEN];

#[derive(Clone, Copy)]
struct Tree {
    root: u32,
    ends: [u32; 2],
}

/// `N` queues, each in the order of the ranks `R`.
pub(super) struct Queues<R, T, const N: usize> {
    nodes: Nodes<R, T>,
    trees: [Tree; N],
    len: usize,
}

struct Nodes<R, T>(Vec<Box<NodePage<R, T>>>);

impl<R, T, const N: usize> Default for Queues<R, T, N> {
    fn default() -> Self {
        let (root, ends) = (NONE, [NONE; 2]);
        Self {
            nodes: Nodes(Vec::new()),
            trees: [Tree { root, ends }; N],
            len: 0,
        }
    }
}

impl<R: Ord + Copy, T, const N: usize> Queues<R, T, N> {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// Every slot that has a value is in this range.
    pub(super) fn slots(&self) -> Range<u32> {
        0..u32::try_from(self.nodes.0.len() * PAGE_LEN).unwrap_or(NONE)
    }

    pub(super) fn get(&self, slot: u32) -> Option<&T> {
        self.nodes.get(slot).map(|node| &node.value)
    }

    pub(super) fn first(&self, queue: usize) -> Option<R> {
        let first = self.nodes.get(self.trees[queue].ends[LOW]);
        first.map(|node| node.rank)
    }

    /// The rank that follows that of a slot in its queue.
    pub(super) fn after(&self, slot: u32) -> Option<R> {
        let next = self.nodes.get(self.neighbour(slot, HIGH));
        next.map(|node| node.rank)
    }

    /// One queue after the other, each in its order.
    pub(super) fn iter(&self) -> impl Iterator<Item = (R, &T)> {
        let some = |slot| (slot != NONE).then_some(slot);
        let walk = move |tree: &Tree| {
            successors(some(tree.ends[LOW]), move |&slot| {
                some(self.neighbour(slot, HIGH))
            })
        };
        let nodes = self.trees.iter().flat_map(walk).map(|at| &self.nodes[at]);
        nodes.map(|node| (node.rank, &node.value))
    }

    pub(super) fn reserve(&mut self, slot: u32) -> Result<(), Error> {
        let pages = &mut self.nodes.0;
        while pages.len() <= slot as usize / PAGE_LEN {
            try_grow(pages)?;
            pages.push(try_boxed_array(|| None)?);
        }
        Ok(())
    }

    /// The slot is [reserved](Self::reserve), and has no value.
    pub(super) fn insert(&mut self, slot: u32, queue: usize, rank: R, value: T) {
        let (parent, side) = self.leaf_for(queue, rank);
        *self.nodes.place(slot) = Some(QueueNode {
            rank,
            parent,
            children: [NONE; 2],
            queue: queue as u8,
            value,
        });
        self.len += 1;
        let tree = &mut self.trees[queue];
        if parent == NONE {
            (tree.root, tree.ends) = (slot, [slot; 2]);
            return;
        }
        if tree.ends[side] == parent {
            tree.ends[side] = slot;
        }
        self.nodes[parent].children[side] = slot;
        while let parent = self.nodes[slot].parent
            && parent != NONE
            && priority(slot) > priority(parent)
        {
            self.rotate_up(slot);
        }
    }

    /// The slot has a value. It stays reserved.
    pub(super) fn remove(&mut self, slot: u32) -> T {
        let queue = usize::from(self.nodes[slot].queue);
        for (end, inwards) in [(LOW, HIGH), (HIGH, LOW)] {
            if self.trees[queue].ends[end] == slot {
                self.trees[queue].ends[end] = self.neighbour(slot, inwards);
            }
        }
        let heir = loop {
            match self.nodes[slot].children {
                [NONE, child] | [child, NONE] => break child,
                [low, high] if priority(low) > priority(high) => self.rotate_up(low),
                [_, high] => self.rotate_up(high),
            }
        };
        self.replace(slot, heir);
        self.len -= 1;
        let node = self.nodes.place(slot).take();
        node.expect("the slot has a value").value
    }

    /// Frees the pages above the last value.
    pub(super) fn shrink_to_fit(&mut self) {
        let is_empty = |page: &mut Box<NodePage<R, T>>| page.iter().all(Option::is_none);
        while self.nodes.0.pop_if(is_empty).is_some() {}
    }

    /// The node below which a rank belongs, and on which side.
    fn leaf_for(&self, queue: usize, rank: R) -> (u32, usize) {
        let Tree { root, ends } = self.trees[queue];
        if root == NONE || rank >= self.nodes[ends[HIGH]].rank {
            return (ends[HIGH], HIGH);
        }
        let mut at = root;
        loop {
            let node = &self.nodes[at];
            let side = usize::from(rank >= node.rank);
            match node.children[side] {
                NONE => return (at, side),
                child => at = child,
            }
        }
    }

    /// The next slot in the order, towards `side`.
    fn neighbour(&self, mut slot: u32, side: usize) -> u32 {
        let mut next = self.nodes[slot].children[side];
        if next != NONE {
            while next != NONE {
                (slot, next) = (next, self.nodes[next].children[1 - side]);
            }
            return slot;
        }
        loop {
            let parent = self.nodes[slot].parent;
            if parent == NONE || self.nodes[parent].children[side] != slot {
                return parent;
            }
            slot = parent;
        }
    }

    fn rotate_up(&mut self, slot: u32) {
        let parent = self.nodes[slot].parent;
        let side = usize::from(self.nodes[parent].children[HIGH] == slot);
        let inner = self.nodes[slot].children[1 - side];
        self.replace(slot, inner);
        self.replace(parent, slot);
        self.nodes[slot].children[1 - side] = parent;
        self.nodes[parent].parent = slot;
    }

    /// Hangs `new`, which may be none, where `old` hangs.
    fn replace(&mut self, old: u32, new: u32) {
        let QueueNode { parent, queue, .. } = self.nodes[old];
        if parent == NONE {
            self.trees[usize::from(queue)].root = new;
        } else {
            let children = &mut self.nodes[parent].children;
            children[usize::from(children[HIGH] == old)] = new;
        }
        if new != NONE {
            self.nodes[new].parent = parent;
        }
    }
}

/// A hash stands in for chance, so that the same calls build the same trees.
fn priority(slot: u32) -> u64 {
    const GOLDEN: u64 = 0x9E37_79B9_7F4A_7C15;
    let mixed = u64::from(slot).wrapping_mul(GOLDEN);
    (mixed ^ mixed >> 32).wrapping_mul(GOLDEN)
}

impl<R, T> Nodes<R, T> {
    fn get(&self, slot: u32) -> Option<&QueueNode<R, T>> {
        self.0.get(slot as usize / PAGE_LEN)?[slot as usize % PAGE_LEN].as_ref()
    }

    fn place(&mut self, slot: u32) -> &mut Option<QueueNode<R, T>> {
        &mut self.0[slot as usize / PAGE_LEN][slot as usize % PAGE_LEN]
    }
}

impl<R, T> Index<u32> for Nodes<R, T> {
    type Output = QueueNode<R, T>;

    fn index(&self, slot: u32) -> &QueueNode<R, T> {
        self.get(slot).expect("the slot has a value")
    }
}

impl<R, T> IndexMut<u32> for Nodes<R, T> {
    fn index_mut(&mut self, slot: u32) -> &mut QueueNode<R, T> {
        self.place(slot).as_mut().expect("the slot has a value")
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn queues_keep_the_order_of_a_sorted_set() {
        let mut queues = Queues::<(u8, u32), (usize, u8), 2>::default();
        let (mut model, mut random) = (BTreeSet::new(), fastrand::Rng::with_seed(1));
        for step in 0..4000 {
            let slot = random.u32(..if step < 200 { 4 } else { 150 });
            if queues.get(slot).is_some() {
                let (queue, key) = queues.remove(slot);
                assert!(model.remove(&(queue, (key, slot))));
                queues.shrink_to_fit();
            } else {
                let (queue, key) = (random.usize(..2), random.u8(..));
                queues.reserve(slot).unwrap();
                queues.insert(slot, queue, (key, slot), (queue, key));
                model.insert((queue, (key, slot)));
            }
            let listed = queues.iter().map(|(rank, &(queue, _))| (queue, rank));
            assert!(listed.eq(model.iter().copied()) && queues.len() == model.len());
        }
    }

    #[test]
    fn ranks_that_come_in_order_make_a_shallow_tree() {
        let mut queues = Queues::<u32, (), 1>::default();
        queues.reserve(100_000).unwrap();
        (0..100_000).for_each(|slot| queues.insert(slot, 0, slot, ()));
        let parent = |&slot: &u32| queues.nodes.get(slot).map(|node| node.parent);
        let depths = (0..100_000).map(|slot| successors(Some(slot), parent).count());
        assert!(depths.max().unwrap() < 60);
    }
}
