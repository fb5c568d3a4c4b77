//! Iterates over the values of many slices.

#![forbid(unsafe_code)]

/// Like `Flatten`, but with one end only. That lets a `for` loop compile to two nested loops.
pub(super) struct Values<S, V> {
    current: V,
    slices: S,
}

impl<S, V: Default> Values<S, V> {
    pub(super) fn of(slices: S) -> Self {
        Self {
            current: V::default(),
            slices,
        }
    }
}

impl<S, V> Iterator for Values<S, V>
where
    S: Iterator<Item: IntoIterator<IntoIter = V>>,
    V: Iterator,
{
    type Item = V::Item;

    #[inline]
    fn next(&mut self) -> Option<V::Item> {
        loop {
            if let Some(value) = self.current.next() {
                return Some(value);
            }
            core::hint::cold_path();
            self.current = self.slices.next()?.into_iter();
        }
    }

    #[inline]
    fn fold<B, F: FnMut(B, V::Item) -> B>(self, start: B, mut step: F) -> B {
        let start = self.current.fold(start, &mut step);
        self.slices
            .fold(start, |sum, slice| slice.into_iter().fold(sum, &mut step))
    }
}
