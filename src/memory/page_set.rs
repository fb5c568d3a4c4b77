//! A set of page numbers, on words that start as zeroes and are touched only where pages are.
//!
//! A bit stands for a page. Two summaries have a bit for each word, which says that it has any of
//! its pages, or all. So a search crosses 4,096 pages at a step.

#![forbid(unsafe_code)]

use core::ops::{Deref, DerefMut, Range};

const BITS: usize = u64::BITS as usize;
/// A group is its two summaries, and then the words that they sum up.
const GROUP_WORDS: usize = 2 + BITS;
const ANY: usize = 0;
const ALL: usize = 1;

pub(crate) struct PageSet<Words> {
    words: Words,
    len: usize,
}

/// How many words a set of pages below `pages` needs.
pub(crate) const fn words_for(pages: usize) -> usize {
    pages.div_ceil(BITS * BITS) * GROUP_WORDS
}

const fn place_of(word: usize) -> usize {
    word / BITS * GROUP_WORDS + 2 + word % BITS
}

/// The bits of `word` that stand for members of `range`, which reaches into it.
fn mask(word: usize, range: &Range<usize>) -> u64 {
    let below = range.start.saturating_sub(word * BITS);
    let above = ((word + 1) * BITS).saturating_sub(range.end);
    (u64::MAX << below) & (u64::MAX >> above)
}

/// The words that hold the bits of `range`.
fn words_of(range: &Range<usize>) -> Range<usize> {
    if range.is_empty() {
        return 0..0;
    }
    range.start / BITS..range.end.div_ceil(BITS)
}

impl<Words: DerefMut + Deref<Target = [u64]>> PageSet<Words> {
    /// An empty set, on words that are all zero.
    pub(crate) const fn new(words: Words) -> Self {
        Self { words, len: 0 }
    }

    pub(crate) const fn len(&self) -> usize {
        self.len
    }

    /// For adding words that are zero.
    pub(crate) fn words_mut(&mut self) -> &mut Words {
        &mut self.words
    }

    /// Puts all of `pages` into the set, or takes them out.
    pub(crate) fn set(&mut self, pages: Range<usize>, present: bool) {
        let put = |bits: u64, mask: u64, on: bool| if on { bits | mask } else { bits & !mask };
        for word in words_of(&pages) {
            let old = self.words[place_of(word)];
            let new = put(old, mask(word, &pages), present);
            self.words[place_of(word)] = new;
            self.len = self.len + new.count_ones() as usize - old.count_ones() as usize;
            let (summaries, bit) = (word / BITS * GROUP_WORDS, 1 << (word % BITS));
            for (summary, on) in [(ANY, new != 0), (ALL, new == u64::MAX)] {
                self.words[summaries + summary] = put(self.words[summaries + summary], bit, on);
            }
        }
    }

    /// The lowest of `pages` that is `present`, or is not.
    pub(crate) fn first(&self, pages: Range<usize>, present: bool) -> Option<usize> {
        let words = words_of(&pages);
        words_of(&words).find_map(|group| {
            let mut candidates = self.words_with(group, present) & mask(group, &words);
            while candidates != 0 {
                let word = group * BITS + candidates.trailing_zeros() as usize;
                match self.pages_with(word, present) & mask(word, &pages) {
                    0 => candidates &= candidates - 1,
                    found => return Some(word * BITS + found.trailing_zeros() as usize),
                }
            }
            None
        })
    }

    /// The highest of `pages` that is `present`, or is not.
    pub(crate) fn last(&self, pages: Range<usize>, present: bool) -> Option<usize> {
        let words = words_of(&pages);
        words_of(&words).rev().find_map(|group| {
            let mut candidates = self.words_with(group, present) & mask(group, &words);
            while let Some(bit) = candidates.checked_ilog2() {
                let word = group * BITS + bit as usize;
                match self.pages_with(word, present) & mask(word, &pages) {
                    0 => candidates ^= 1 << bit,
                    found => return Some(word * BITS + found.ilog2() as usize),
                }
            }
            None
        })
    }

    fn words_with(&self, group: usize, present: bool) -> u64 {
        if present {
            self.words[group * GROUP_WORDS + ANY]
        } else {
            !self.words[group * GROUP_WORDS + ALL]
        }
    }

    fn pages_with(&self, word: usize, present: bool) -> u64 {
        let bits = self.words[place_of(word)];
        if present { bits } else { !bits }
    }
}

#[cfg(test)]
mod tests {
    use alloc::vec;

    use super::*;

    #[test]
    fn searches_agree_with_a_scan() {
        const PAGES: usize = 3 * BITS * BITS + 70;
        let mut random = fastrand::Rng::with_seed(1);
        let mut range = || {
            let start = random.usize(..=PAGES) & (usize::MAX << (6 * random.u8(..3)));
            start..(start + (random.usize(..=PAGES) >> random.u8(..14))).min(PAGES)
        };
        let (mut set, mut model) = (PageSet::new(vec![0; words_for(PAGES)]), [false; PAGES]);
        for round in 0..2000 {
            let changed = range();
            set.set(changed.clone(), round % 2 == 0);
            model[changed].fill(round % 2 == 0);
            assert_eq!(set.len(), model.iter().filter(|&&page| page).count());
            for (pages, present) in [(range(), true), (range(), false)] {
                let found = pages.clone().filter(|&page| model[page] == present);
                assert_eq!(set.first(pages.clone(), present), found.clone().next());
                assert_eq!(set.last(pages, present), found.clone().next_back());
            }
        }
    }
}
