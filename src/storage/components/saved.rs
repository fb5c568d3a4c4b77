//! A store's ids and values through serde, as a tuple of three: the store's salt, the numbers that
//! describe its pages of slots, and the pairs of an id and its value.

#![forbid(unsafe_code)]

use alloc::vec::Vec;

use serde::de::Error as _;
use serde::ser::SerializeSeq;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::id::{Id, Salt};
use super::slot_page::IdSlot;
use super::slots::SavedSlotPages;
use super::store::Components;
use super::tables::ComponentsState;
use super::view::{ComponentsView, ComponentsViewMut};
use crate::error::Error;
use crate::fallible::try_vec;
use crate::heap::Heap;
use crate::storage::blocks::Sequence;

/// What a serialized [`ComponentsView`] is read back as: a store's ids and values, not yet on a heap.
///
/// ```
/// use reloc_heap::Heap;
/// use reloc_heap::storage::{Components, SavedComponents};
///
/// let (mut heap, mut names) = (Heap::new(1 << 20)?, Components::new());
/// let hero = names.insert(&mut heap, String::from("Ada"))?;
/// let text = serde_json::to_string(&names.view(&heap))?;
///
/// let mut heap = Heap::new(1 << 20)?;
/// let names = serde_json::from_str::<SavedComponents<String>>(&text)?.restore(&mut heap)?;
/// assert_eq!(names.view(&heap)[hero], "Ada");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct SavedComponents<T> {
    salt: Salt,
    pages: SavedSlotPages,
    pairs: Vec<(Id<T>, T)>,
}

impl<T: Send + Sync + 'static> SavedComponents<T> {
    /// Moves the values into a new store on `heap`, in their order and under the ids that they had.
    /// An id that was stale stays so, and the same calls give the same ids as in the store that was saved.
    ///
    /// # Errors
    /// Those of [`Components::insert`]. The values are dropped, and none stays in the heap.
    pub fn restore(self, heap: &mut Heap) -> Result<Components<T>, Error> {
        let mut store = Components::new();
        let filled =
            (store.tables.extend(heap)).and_then(|(mut it, heap)| self.fill(&mut it, heap));
        match filled {
            Ok(()) => Ok(store),
            Err(error) => store.clear(heap).and(Err(error)),
        }
    }

    fn fill(self, tables: &mut ComponentsState<T>, heap: &mut Heap) -> Result<(), Error> {
        tables.salt = self.salt;
        let mut slots = try_vec(self.pairs.len())?;
        for (id, value) in self.pairs {
            let link = tables.chunks.push(heap, id.index(), value)?.0;
            let generation = id.generation(self.salt);
            slots.push((id.index(), IdSlot { generation, link }));
        }
        slots.sort_unstable_by_key(|&(index, _)| index);
        tables.slots.restore(heap, &self.pages, &slots)
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for SavedComponents<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (salt, Sequence(numbers), Sequence(pairs)) =
            <(u32, Sequence<u32>, Sequence<(Id<T>, T)>)>::deserialize(deserializer)?;
        let salt =
            Salt::from_bits(salt).ok_or_else(|| D::Error::custom("the store's salt is odd"))?;
        let mut ids = try_vec(pairs.len()).map_err(D::Error::custom)?;
        ids.extend(pairs.iter().map(|&(id, _)| id));
        ids.sort_unstable_by_key(|id| id.index());
        let is_live = |index| ids.binary_search_by_key(&index, |id| id.index()).is_ok();
        let pages = SavedSlotPages::new(numbers, is_live).map_err(D::Error::custom)?;
        let was_given = |id: &&Id<T>| {
            (pages.newest(id.index().split().0)).is_some_and(|newest| id.generation(salt) < newest)
        };
        if let Some(id) = ids.iter().find(|id| !was_given(id)) {
            return Err(D::Error::custom(format_args!(
                "the store never gave {id:?}"
            )));
        }
        match ids.array_windows().find(|[a, b]| a.index() == b.index()) {
            Some([id, _]) => Err(D::Error::custom(format_args!(
                "the slot of {id:?} has two values"
            ))),
            None => Ok(Self { salt, pages, pairs }),
        }
    }
}

/// It is read back as a [`SavedComponents`].
impl<T: Serialize + Send + Sync + 'static> Serialize for ComponentsView<'_, T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        /// Some formats need the length first, which the iterator does not tell.
        struct Pairs<'a, T>(ComponentsView<'a, T>);
        impl<T: Serialize + Send + Sync + 'static> Serialize for Pairs<'_, T> {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                let mut pairs = serializer.serialize_seq(Some(self.0.len()))?;
                (self.0.iter()).try_for_each(|pair| pairs.serialize_element(&pair))?;
                pairs.end()
            }
        }
        struct Numbers<'a, T>(ComponentsView<'a, T>);
        impl<T> Serialize for Numbers<'_, T> {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                let numbers = || self.0.tables.slots.numbers(self.0.heap);
                let mut list = serializer.serialize_seq(Some(numbers().count()))?;
                numbers().try_for_each(|number| list.serialize_element(&number))?;
                list.end()
            }
        }
        (self.tables.salt.to_bits(), Numbers(*self), Pairs(*self)).serialize(serializer)
    }
}

/// It is read back as a [`SavedComponents`].
impl<T: Serialize + Send + Sync + 'static> Serialize for ComponentsViewMut<'_, T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.as_view().serialize(serializer)
    }
}
