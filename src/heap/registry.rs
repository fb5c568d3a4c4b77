//! The types that a heap can save and rewind, and the names that stand for them in a file.

#![cfg_attr(
    not(feature = "std"),
    allow(dead_code, reason = "only files use the names")
)]

use alloc::borrow::Cow;
use alloc::string::String;
use alloc::vec::Vec;
use core::any::TypeId;
use core::fmt;

use bytemuck::{CheckedBitPattern, NoUninit, checked};

use super::roots::StoreType;
use super::storable::Storable;
use super::types::{TypeInfo, Types};
use crate::error::Error;
use crate::fallible::{try_string, try_vec};
use crate::space::Tag;

/// Who chose a name. Each has names of its own, so that they never clash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    BuiltIn,
    User,
    /// Its blocks may be written while the heap is shared, and so are read only through `&mut`.
    Store,
}

/// Whether a block is one value, or any number of elements.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    Value,
    Slice,
}

/// What stands for a type of block in a file.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Name {
    pub(crate) origin: Origin,
    pub(crate) form: Form,
    pub(crate) text: Cow<'static, str>,
}

/// A type of store whose blocks may be duplicated.
pub(crate) struct StoreRegistration {
    pub(crate) store_type: StoreType,
    /// A file's number for its kind of store.
    pub(crate) kind: u8,
    /// What a file calls the type of its values.
    pub(crate) component: Option<String>,
    pub(crate) value_bytes: usize,
}

/// A type of block that may be duplicated bit for bit, and needs no drop.
///
/// If it has a name, every byte of such a block is initialised, and any bytes of the right size and
/// alignment that pass `is_valid` are such a block.
pub(crate) struct BlockRegistration {
    pub(super) name: Option<Name>,
    pub(super) id: TypeId,
    pub(super) element_bytes: usize,
    pub(super) element_align: usize,
    info: fn() -> TypeInfo,
    /// It is asked only about blocks that have an element.
    pub(super) is_valid: fn(&[u8]) -> bool,
    origin: Origin,
}

impl BlockRegistration {
    const fn of<B: Storable + ?Sized>(
        origin: Origin,
        name: Option<Name>,
        is_valid: fn(&[u8]) -> bool,
    ) -> Self {
        Self {
            name,
            id: TypeId::of::<B>(),
            element_bytes: size_of::<B::Element>(),
            element_align: align_of::<B::Element>(),
            info: TypeInfo::of::<B>,
            is_valid,
            origin,
        }
    }

    const fn named<B: Storable + ?Sized>(
        origin: Origin,
        form: Form,
        text: Cow<'static, str>,
        is_valid: fn(&[u8]) -> bool,
    ) -> Self {
        Self::of::<B>(origin, Some(Name { origin, form, text }), is_valid)
    }

    pub(crate) fn try_clone(&self) -> Result<Self, Error> {
        let name = self.name.as_ref().map(|name| {
            let text = match &name.text {
                Cow::Borrowed(text) => Cow::Borrowed(*text),
                Cow::Owned(text) => Cow::Owned(try_string(text)?),
            };
            Ok::<_, Error>(Name { text, ..*name })
        });
        let name = name.transpose()?;
        Ok(Self { name, ..*self })
    }

    fn type_name(&self) -> &'static str {
        ((self.info)().name)()
    }

    pub(super) fn tag(&self, types: &mut Types) -> Result<Tag, Error> {
        types.tag_by_id(self.id, self.info)
    }

    pub(crate) fn name(&self) -> Option<&Name> {
        self.name.as_ref()
    }

    pub(crate) fn is_of<B: Storable + ?Sized>(&self) -> bool {
        self.id == TypeId::of::<B>()
    }

    pub(crate) fn element_bytes(&self) -> usize {
        self.element_bytes
    }

    pub(crate) fn element_align(&self) -> usize {
        self.element_align
    }
}

fn are_valid<T: CheckedBitPattern>(bytes: &[u8]) -> bool {
    match size_of::<T>() {
        0 => checked::try_pod_read_unaligned::<T>(bytes).is_ok(),
        _ => checked::try_cast_slice::<u8, T>(bytes).is_ok(),
    }
}

macro_rules! built_in {
    ($($primitive:ty),*) => {
        static BUILT_IN: &[BlockRegistration] = &[
            BlockRegistration::named::<str>(Origin::BuiltIn, Form::Slice, Cow::Borrowed("str"), |bytes| {
                str::from_utf8(bytes).is_ok()
            }),
            $(
                built_in!(@one $primitive, $primitive, Value),
                built_in!(@one $primitive, [$primitive], Slice),
            )*
        ];
    };
    (@one $element:ty, $block:ty, $form:ident) => {{
        let text = Cow::Borrowed(stringify!($element));
        BlockRegistration::named::<$block>(Origin::BuiltIn, Form::$form, text, are_valid::<$element>)
    }};
}

built_in!(
    u8,
    u16,
    u32,
    u64,
    u128,
    usize,
    i8,
    i16,
    i32,
    i64,
    i128,
    isize,
    f32,
    f64,
    bool,
    char,
    ()
);

/// In the order of registration.
#[derive(Default)]
pub(crate) struct Registry {
    blocks: Vec<BlockRegistration>,
    stores: Vec<StoreRegistration>,
}

impl Registry {
    pub(super) fn try_clone(&self) -> Result<Self, Error> {
        let (mut blocks, mut stores) = (try_vec(self.blocks.len())?, try_vec(self.stores.len())?);
        for registration in &self.blocks {
            blocks.push(registration.try_clone()?);
        }
        for store in &self.stores {
            let component = store.component.as_deref().map(try_string).transpose()?;
            stores.push(StoreRegistration {
                component,
                ..*store
            });
        }
        Ok(Self { blocks, stores })
    }

    pub(super) fn add_plain<T: NoUninit + CheckedBitPattern + Send + Sync>(&mut self, name: &str) {
        let text = || Cow::Owned(name.into());
        self.blocks.extend([
            BlockRegistration::named::<T>(Origin::User, Form::Value, text(), are_valid::<T>),
            BlockRegistration::named::<[T]>(Origin::User, Form::Slice, text(), are_valid::<T>),
        ]);
    }

    pub(super) fn add_copy<T: Copy + Send + Sync + 'static>(&mut self) {
        self.blocks.extend([
            BlockRegistration::of::<T>(Origin::User, None, |_| false),
            BlockRegistration::of::<[T]>(Origin::User, None, |_| false),
        ]);
    }

    /// `B` is all that a [`BlockRegistration`] says of its type, for any count of elements.
    pub(super) fn add_store_blocks<B: Storable + ?Sized>(
        &mut self,
        name: Option<String>,
        is_valid: fn(&[u8]) -> bool,
    ) {
        let (origin, form) = (Origin::Store, Form::Slice);
        let name = name.map(|text| Name {
            origin,
            form,
            text: text.into(),
        });
        self.blocks
            .push(BlockRegistration::of::<B>(origin, name, is_valid));
    }

    /// A table that knows the registered types, and has room for `max_types` others.
    pub(super) fn types(&self, max_types: usize) -> Result<Types, Error> {
        let mut types = Types::new((max_types + self.blocks.len()).min(Types::MAX))?;
        for registration in &self.blocks {
            let holder = registration.name().and_then(|name| self.by_name(name));
            if let Some(holder) = holder.filter(|holder| holder.id != registration.id) {
                return Err(Error::NameTaken {
                    type_name: registration.type_name(),
                    holder: holder.type_name(),
                });
            }
            let tag = registration.tag(&mut types)?;
            types.declare_copy(tag, registration.origin != Origin::Store);
        }
        Ok(types)
    }

    /// The one whose name a file gets: the built-in one, or else the last.
    pub(super) fn by_id(&self, id: TypeId) -> Option<&BlockRegistration> {
        let mut all = BUILT_IN.iter().chain(self.blocks.iter().rev());
        all.find(|registration| registration.id == id && registration.name.is_some())
    }

    pub(crate) fn by_name(&self, name: &Name) -> Option<&BlockRegistration> {
        let mut all = BUILT_IN.iter().chain(&self.blocks);
        all.find(|registration| registration.name() == Some(name))
    }
}

/// Stores, by the type of their state.
impl Registry {
    pub(super) fn add_store(&mut self, store: StoreRegistration) {
        self.stores.push(store);
    }

    fn stores_of(&self, id: TypeId) -> impl DoubleEndedIterator<Item = &StoreRegistration> {
        self.stores.iter().filter(move |it| it.store_type.id == id)
    }

    pub(super) fn has_store(&self, id: TypeId) -> bool {
        self.stores_of(id).next().is_some()
    }

    pub(super) fn is_component_name(&self, id: TypeId, name: &str) -> bool {
        (self.stores_of(id)).any(|it| it.component.as_deref() == Some(name))
    }

    /// The last that has a name, which is the one that a file gets.
    pub(super) fn store_by_id(&self, id: TypeId) -> Option<(&StoreRegistration, &str)> {
        (self.stores_of(id).rev()).find_map(|it| Some((it, it.component.as_deref()?)))
    }

    pub(crate) fn store_by_name(&self, kind: u8, component: &str) -> Option<&StoreRegistration> {
        (self.stores.iter())
            .find(|it| it.kind == kind && it.component.as_deref() == Some(component))
    }
}

impl fmt::Debug for Registry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = self.blocks.iter().map(BlockRegistration::type_name);
        f.debug_list().entries(names).finish()
    }
}
