//! What a builder is told of the types that its heap may rewind and save, and the names that stand for them in a
//! file. The heap's [`Types`](super::types::Types) take it over.

#![cfg_attr(
    not(feature = "std"),
    allow(dead_code, reason = "only files use the names")
)]

use alloc::borrow::Cow;
use alloc::string::String;
use core::fmt;

use bytemuck::{CheckedBitPattern, NoUninit, checked};

use super::builder::HeapBuilder;
use super::roots::StoreRegistration;
use super::storable::Storable;
use super::types::TypeInfo;
use crate::error::Error;
use crate::fallible::try_string;

/// Who chose a name. Each has names of its own, so that they never clash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    BuiltIn,
    User,
    Store,
}

impl Origin {
    /// A store writes to its blocks through a shared reference.
    const fn is_plain(self) -> bool {
        !matches!(self, Self::Store)
    }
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

/// A type of block that may be duplicated bit for bit, and needs no drop.
///
/// If it has a name, every byte of such a block is initialised, and any bytes of the right size and
/// alignment that pass `is_valid` are such a block.
pub(super) struct Registration {
    pub(super) info: fn() -> TypeInfo,
    /// Whether a shared reference cannot change such a block.
    pub(super) is_plain: bool,
    pub(super) name: Option<Name>,
    /// It is asked only about blocks that have an element.
    pub(super) is_valid: fn(&[u8]) -> bool,
}

impl Registration {
    fn unnamed<B: Storable + ?Sized>(origin: Origin) -> Self {
        Self {
            info: TypeInfo::of::<B>,
            is_plain: origin.is_plain(),
            name: None,
            is_valid: |_| false,
        }
    }

    const fn named<B: Storable + ?Sized>(
        origin: Origin,
        form: Form,
        text: Cow<'static, str>,
        is_valid: fn(&[u8]) -> bool,
    ) -> Self {
        Self {
            info: TypeInfo::of::<B>,
            is_plain: origin.is_plain(),
            name: Some(Name { origin, form, text }),
            is_valid,
        }
    }

    pub(super) fn try_clone(&self) -> Result<Self, Error> {
        let name = self.name.as_ref().map(|name| {
            let text = try_string(&name.text)?.into();
            Ok::<_, Error>(Name { text, ..*name })
        });
        let name = name.transpose()?;
        Ok(Self { name, ..*self })
    }
}

impl fmt::Debug for Registration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        ((self.info)().name)().fmt(f)
    }
}

fn are_valid<T: CheckedBitPattern>(bytes: &[u8]) -> bool {
    match size_of::<T>() {
        0 => checked::try_pod_read_unaligned::<T>(bytes).is_ok(),
        _ => checked::try_cast_slice::<u8, T>(bytes).is_ok(),
    }
}

macro_rules! primitives {
    ($($primitive:ty),*) => {
        pub(super) static PRIMITIVES: &[Registration] = &[
            Registration::named::<str>(Origin::BuiltIn, Form::Slice, Cow::Borrowed("str"), |bytes| {
                str::from_utf8(bytes).is_ok()
            }),
            $(
                primitives!(@one $primitive, $primitive, Value),
                primitives!(@one $primitive, [$primitive], Slice),
            )*
        ];
    };
    (@one $element:ty, $block:ty, $form:ident) => {{
        let text = Cow::Borrowed(stringify!($element));
        Registration::named::<$block>(Origin::BuiltIn, Form::$form, text, are_valid::<$element>)
    }};
}

primitives!(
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

/// Saving and rewinding.
impl HeapBuilder {
    /// Lets the heap save and rewind blocks of `T` and of `[T]`. A file knows the type by `name`.
    ///
    /// `T` is plain data: it has no padding and no pointer. Derive [`Pod`](bytemuck::Pod) for it, or
    /// else [`NoUninit`] and [`CheckedBitPattern`] if it holds a `bool`, a `char`, an enum or a bare
    /// [`Handle`](crate::Handle). Bytes, `str` and the primitive types need no registration.
    ///
    /// A file records only the type's name and size, so choose a new name when its fields change.
    /// A type may have several names: all are read, and the last is written. To open older saves, keep
    /// the old struct under the old name and convert its blocks after `restore`. Each converted value
    /// is a new block, so replace the handles that name the old one. A file is the same on 32 and 64
    /// bits, unless your own types hold a `usize`.
    ///
    /// ```
    /// # use bytemuck_derive::*;
    /// use bytemuck::{Pod, Zeroable};
    /// use reloc_heap::{Handle, Heap};
    ///
    /// #[derive(Clone, Copy, Pod, Zeroable)]
    /// #[repr(C)]
    /// struct Ship {
    ///     position: [f32; 2],
    ///     target: Option<Handle<Ship>>,
    /// }
    ///
    /// let mut heap = Heap::builder(1 << 20).register::<Ship>("ship").build()?;
    /// heap.insert(Ship::zeroed())?;
    /// heap.snapshot(&mut reloc_heap::Snapshot::new())?;
    /// # Ok::<(), reloc_heap::Error>(())
    /// ```
    pub fn register<T: NoUninit + CheckedBitPattern + Send + Sync>(mut self, name: &str) -> Self {
        let text = || Cow::Owned(name.into());
        self.types.extend([
            Registration::named::<T>(Origin::User, Form::Value, text(), are_valid::<T>),
            Registration::named::<[T]>(Origin::User, Form::Slice, text(), are_valid::<T>),
        ]);
        self
    }

    /// Lets the heap [rewind](crate::Heap::rewind) blocks of `T` and of `[T]`, but not save them. Unlike
    /// [`register`](Self::register), it takes types with padding or references.
    pub fn register_copy<T: Copy + Send + Sync + 'static>(mut self) -> Self {
        self.types.extend([
            Registration::unnamed::<T>(Origin::User),
            Registration::unnamed::<[T]>(Origin::User),
        ]);
        self
    }

    /// Lets the heap rewind a store's blocks, and save them too if they have a name.
    ///
    /// # Safety
    /// A `B` may be duplicated bit for bit, and its destructor does nothing. If it has a name, all
    /// of its bytes are initialised, and any whole elements that pass `is_valid` are a `B`.
    #[allow(unsafe_code)]
    pub(crate) unsafe fn register_store_blocks<B: Storable + ?Sized>(
        mut self,
        name: Option<String>,
        is_valid: fn(&[u8]) -> bool,
    ) -> Self {
        self.types.push(match name {
            Some(text) => {
                Registration::named::<B>(Origin::Store, Form::Slice, text.into(), is_valid)
            }
            None => Registration::unnamed::<B>(Origin::Store),
        });
        self
    }

    /// Lets the heap rewind such stores, and save them too if their values have a name. All of their
    /// blocks are registered.
    pub(crate) fn register_store(mut self, store: StoreRegistration) -> Self {
        self.stores.push(store);
        self
    }
}
