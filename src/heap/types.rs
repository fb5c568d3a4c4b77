//! The one table of the types of block that a heap has met or was told of. A slot names its type in 16 bits, and each access
//! checks it.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::any::TypeId;
use core::hash::{Hash, Hasher};
use core::mem::MaybeUninit;
use core::ops::Index;

use super::bytes::Destructor;
use super::registration::{Name, PRIMITIVES, Registration};
use super::storable::Storable;
use crate::error::Error;
use crate::fallible::{try_boxed_slice, try_vec};
use crate::space::{Block, Flags, Granule, Tag};

/// No block has it.
const NO_TAG: Tag = Tag(0);
pub(crate) const BYTES: Tag = Tag(1);
pub(super) const UNINIT_BYTES: Tag = Tag(2);
const STR: Tag = Tag(3);
/// With [`NO_TAG`].
const BUILT_IN: usize = 4;

/// Bytes and strings have fixed tags, so their check compiles to one comparison.
#[inline]
pub(super) fn built_in<T: Storable + ?Sized>() -> Option<Tag> {
    let id = TypeId::of::<T>();
    if id == TypeId::of::<[u8]>() {
        Some(BYTES)
    } else if id == TypeId::of::<[MaybeUninit<u8>]>() {
        Some(UNINIT_BYTES)
    } else if id == TypeId::of::<str>() {
        Some(STR)
    } else {
        None
    }
}

/// The bytes of a live block's contents.
#[inline]
pub(super) fn size_of_contents(block: Block) -> usize {
    block.header.size as usize * usize::from(!block.header.flags.has(Flags::EMPTY))
}

/// The same with a list's spare room, which is what a trace has to replay.
#[inline]
pub(super) fn size_with_spare(block: Block) -> usize {
    match block.header.flags.has(Flags::SPARE) {
        true => block.header.capacity(Granule::BYTES).bytes(),
        false => size_of_contents(block),
    }
}

/// The number of elements in a live `T`. A header's size counts bytes, or elements that take none.
#[inline]
pub(super) fn count_in<T: Storable + ?Sized>(block: Block) -> usize {
    block.header.size as usize / size_of::<T::Element>().max(1)
}

pub(crate) struct TypeInfo {
    pub(crate) id: TypeId,
    pub(super) name: fn() -> &'static str,
    pub(super) drop: Option<Destructor>,
    pub(crate) element_bytes: usize,
    #[cfg_attr(not(feature = "std"), expect(dead_code))]
    pub(crate) element_align_log2: u8,
    /// The place of the registration whose name a file gets, among the primitives and then the others.
    saved_as: Option<u16>,
    /// Whether it is known that a shared reference cannot change the contents.
    pub(super) plain: bool,
    /// Whether it is known that a block may be duplicated bit for bit, and needs no drop.
    pub(super) is_copy: bool,
}

impl TypeInfo {
    pub(super) fn of<T: Storable + ?Sized>() -> Self {
        let (id, element) = (TypeId::of::<T>(), TypeId::of::<T::Element>());
        let (plain, is_copy) = traits_of(id, element, TypeId::of::<[T::Element]>());
        Self {
            id,
            name: T::name_for_users,
            drop: Destructor::of::<T>(),
            element_bytes: size_of::<T::Element>(),
            element_align_log2: align_of::<T::Element>().ilog2() as u8,
            saved_as: None,
            plain,
            is_copy,
        }
    }
}

/// Whether the elements are numbers or raw bytes. It folds to a constant.
#[inline]
pub(crate) fn is_primitive<T: Storable + ?Sized>() -> bool {
    is_number_or_raw_byte(TypeId::of::<T::Element>())
}

#[inline]
fn is_number_or_raw_byte(id: TypeId) -> bool {
    macro_rules! is_one_of {
        ($($primitive:ty)*) => { $(id == TypeId::of::<$primitive>())||* };
    }
    is_one_of!(u8 u16 u32 u64 u128 usize i8 i16 i32 i64 i128 isize f32 f64 MaybeUninit<u8>)
}

/// Whether the type `id` is plain, and whether it may be duplicated, as far as that is known without
/// being told. `slice` is a slice of its `element`.
#[inline(never)]
fn traits_of(id: TypeId, element: TypeId, slice: TypeId) -> (bool, bool) {
    let is_bare = [element, slice, TypeId::of::<str>()].contains(&id);
    let others = [
        TypeId::of::<bool>(),
        TypeId::of::<char>(),
        TypeId::of::<()>(),
    ];
    let is_plain = is_number_or_raw_byte(element);
    (is_plain, is_bare && (is_plain || others.contains(&element)))
}

pub(super) struct Types {
    known: Vec<TypeInfo>,
    max_types: usize,
    /// An open-addressing index into `known`, at most half full.
    by_hash: Box<[Tag]>,
    /// A type may have several names.
    registrations: Vec<Registration>,
}

impl Types {
    pub(super) const MAX: usize = 60_000;

    /// A table that knows the registered types, and has room for `max_types` others.
    pub(super) fn new(max_types: usize, registrations: Vec<Registration>) -> Result<Self, Error> {
        enum Unnameable {}
        Error::check_limit(
            "a count of registered types",
            registrations.len(),
            Self::MAX,
        )?;
        let max_types = (max_types + registrations.len()).min(Self::MAX);
        let mut types = Self {
            known: try_vec(BUILT_IN + max_types)?,
            max_types,
            by_hash: try_boxed_slice((2 * max_types).next_power_of_two(), || NO_TAG)?,
            registrations,
        };
        let built_in = [
            TypeInfo {
                is_copy: true,
                ..TypeInfo::of::<Unnameable>()
            },
            TypeInfo::of::<[u8]>(),
            TypeInfo::of::<[MaybeUninit<u8>]>(),
            TypeInfo::of::<str>(),
        ];
        types.known.extend(built_in.map(with_primitive_name));
        for place in PRIMITIVES.len()..PRIMITIVES.len() + types.registrations.len() {
            types.register(place)?;
        }
        Ok(types)
    }

    fn register(&mut self, place: usize) -> Result<(), Error> {
        let Registration {
            info,
            is_plain,
            ref name,
            ..
        } = *self.registration(place);
        let holder = name.as_ref().and_then(|name| self.named(name));
        if let Some(holder) = holder.map(|it| (it.info)()).filter(|it| it.id != info().id) {
            return Err(Error::NameTaken {
                type_name: (info().name)(),
                holder: (holder.name)(),
            });
        }
        let (has_name, tag) = (name.is_some(), self.tag_by_info(info)?);
        let known = &mut self.known[usize::from(tag.0)];
        (known.is_copy, known.plain) = (true, known.plain || is_plain);
        // A file gets a primitive's own name, or else the last.
        if has_name && (known.saved_as).is_none_or(|it| usize::from(it) >= PRIMITIVES.len()) {
            known.saved_as = Some(place as u16);
        }
        Ok(())
    }

    fn registration(&self, place: usize) -> &Registration {
        (PRIMITIVES.get(place)).unwrap_or_else(|| &self.registrations[place - PRIMITIVES.len()])
    }

    fn named(&self, name: &Name) -> Option<&Registration> {
        (PRIMITIVES.iter().chain(&self.registrations)).find(|it| it.name.as_ref() == Some(name))
    }

    #[inline]
    pub(super) fn is<T: Storable + ?Sized>(&self, tag: Tag) -> bool {
        built_in::<T>().map_or_else(|| self.has_id(tag, TypeId::of::<T>()), |own| own == tag)
    }

    /// The name of the refused tag that the heap met last. Of a store's two tags, that is the one
    /// that names its values.
    pub(super) fn name_to_blame(
        &self,
        tags: impl Iterator<Item = Tag>,
        is_refused: impl Fn(&TypeInfo) -> bool,
    ) -> Option<&'static str> {
        let refused = tags.filter(|&tag| is_refused(&self[tag]));
        Some((self[refused.max_by_key(|tag| tag.0)?].name)())
    }

    /// The tag of `T`, which is added if it is new.
    #[inline]
    pub(super) fn tag_of<T: Storable + ?Sized>(&mut self) -> Result<Tag, Error> {
        match built_in::<T>() {
            Some(built_in) => Ok(built_in),
            None => self.find_or_add(TypeId::of::<T>(), TypeInfo::of::<T>),
        }
    }

    /// Like [`tag_of`](Self::tag_of), for a type that is known only at run time.
    fn tag_by_info(&mut self, info: fn() -> TypeInfo) -> Result<Tag, Error> {
        let id = info().id;
        match self.known[..BUILT_IN].iter().position(|info| info.id == id) {
            Some(built_in) => Ok(Tag(built_in as u16)),
            None => self.find_or_add(id, info),
        }
    }

    #[inline]
    fn find_or_add(&mut self, id: TypeId, info: fn() -> TypeInfo) -> Result<Tag, Error> {
        let mut probe = hash_of(id);
        loop {
            probe &= self.by_hash.len() - 1;
            match self.by_hash[probe] {
                tag if self.has_id(tag, id) => return Ok(tag),
                NO_TAG => return self.add(probe, info),
                _ => probe += 1,
            }
        }
    }

    #[inline]
    fn has_id(&self, tag: Tag, id: TypeId) -> bool {
        (self.known.get(usize::from(tag.0))).is_some_and(|info| info.id == id)
    }

    #[cold]
    fn add(&mut self, probe: usize, info: fn() -> TypeInfo) -> Result<Tag, Error> {
        if self.known.len() == self.tag_bound() {
            return Err(Error::TooManyTypes {
                max_types: self.max_types,
            });
        }
        let index = Tag(self.known.len() as u16);
        self.known.push(with_primitive_name(info()));
        self.by_hash[probe] = index;
        Ok(index)
    }

    pub(super) fn declare_plain<T: bytemuck::Pod + Send + Sync>(&mut self) -> Result<(), Error> {
        let index = self.tag_of::<[T]>()?;
        self.known[usize::from(index.0)].plain = true;
        Ok(())
    }

    /// The number of elements in a live block.
    pub(super) fn count_of(&self, block: Block) -> usize {
        block.header.size as usize / self[block.header.tag].element_bytes.max(1)
    }

    pub(super) fn tag_bound(&self) -> usize {
        BUILT_IN + self.max_types
    }

    pub(super) fn any(&self, test: impl Fn(&TypeInfo) -> bool) -> bool {
        self.known.iter().any(test)
    }

    pub(super) fn any_needs_drop(&self) -> bool {
        self.any(|info| info.drop.is_some())
    }

    pub(super) fn reserved_bytes(&self) -> usize {
        self.known.capacity() * size_of::<TypeInfo>() + size_of_val(&*self.by_hash)
    }
}

/// Files.
#[cfg(feature = "std")]
impl Types {
    /// Every tag so far is below this.
    pub(super) fn len(&self) -> usize {
        self.known.len()
    }

    pub(super) fn name_of(&self, info: &TypeInfo) -> Option<&Name> {
        self.registration(info.saved_as?.into()).name.as_ref()
    }

    /// Whether these whole elements are a block of a type that has a name.
    pub(super) fn is_valid(&self, tag: Tag, bytes: &[u8]) -> bool {
        (self[tag].saved_as).is_some_and(|place| (self.registration(place.into()).is_valid)(bytes))
    }

    /// The tag of the type that has this name, if any does.
    pub(super) fn tag_named(&mut self, name: &Name) -> Result<Option<Tag>, Error> {
        let info = self.named(name).map(|it| it.info);
        info.map(|info| self.tag_by_info(info)).transpose()
    }
}

fn with_primitive_name(info: TypeInfo) -> TypeInfo {
    let place = PRIMITIVES.iter().position(|it| (it.info)().id == info.id);
    let saved_as = place.map(|place| place as u16);
    TypeInfo { saved_as, ..info }
}

impl Index<Tag> for Types {
    type Output = TypeInfo;

    fn index(&self, index: Tag) -> &TypeInfo {
        &self.known[usize::from(index.0)]
    }
}

/// A `TypeId` is a hash already, so this only gathers its bits. It folds to a constant.
#[inline]
pub(crate) fn hash_of(id: TypeId) -> usize {
    struct Gather(u64);
    impl Hasher for Gather {
        #[inline]
        fn write(&mut self, bytes: &[u8]) {
            self.0 = bytes
                .iter()
                .fold(self.0, |bits, &byte| bits.rotate_left(8) ^ u64::from(byte));
        }

        #[inline]
        fn finish(&self) -> u64 {
            self.0
        }
    }
    let mut gather = Gather(0);
    id.hash(&mut gather);
    gather.finish() as usize
}
