//! Every member of the family behind one trait, so that one test runs on them all.

use std::alloc::Layout;
use std::mem::MaybeUninit;
use std::ptr::NonNull;

#[cfg(feature = "debug")]
use reloc_heap::aids::{Aids, LeakReport, Timing};
use reloc_heap::fixed::{
    Consumer, DoubleBuffered, DoubleStack, Fit, Frame, FreeList, PinnedRegion, Producer, RawPool,
    Ring, SmallObjects, Stack, Stats,
};
use reloc_heap::{CheckError, Error};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Stack,
    Frame,
    LowEnd,
    HighEnd,
    DoubleBuffered,
    Ring,
    Pool,
    SmallObjects,
    FirstFit,
    BestFit,
    Pinned,
}

/// How a member's blocks can be freed.
#[derive(Clone, Copy, PartialEq)]
pub enum Order {
    AllAtOnce,
    OldestFirst,
    Any,
}

pub enum Source<'buf> {
    Owned(usize),
    Lent(&'buf mut [MaybeUninit<u8>]),
}

pub trait Reports {
    fn stats(&self) -> Stats;
    fn check(&self) -> Result<(), CheckError>;
    #[cfg(feature = "debug")]
    fn leak_report(&self) -> LeakReport;
    #[cfg(feature = "debug")]
    fn alloc_timing(&self) -> Timing;
}

pub trait Member {
    fn alloc(&mut self, layout: Layout) -> Result<NonNull<u8>, Error>;

    /// Frees `block`, or every block if that is the member's [`Order`].
    ///
    /// # Safety
    /// `block` is live, and it is its turn.
    unsafe fn free(&mut self, block: NonNull<u8>);

    fn reports(&self) -> &dyn Reports;
}

#[derive(Clone, Copy)]
pub struct Recipe {
    pub kind: Kind,
    /// A pool serves this layout alone.
    pub slot: Layout,
    #[cfg(feature = "debug")]
    pub aids: Aids,
}

impl Recipe {
    pub fn all(slot: Layout) -> impl Iterator<Item = Self> {
        use Kind::*;
        let stacks = [Stack, Frame, LowEnd, HighEnd, DoubleBuffered];
        let others = [Ring, Pool, SmallObjects, FirstFit, BestFit, Pinned];
        stacks.into_iter().chain(others).map(move |kind| Self {
            kind,
            slot,
            #[cfg(feature = "debug")]
            aids: Aids::NONE,
        })
    }

    pub fn order(self) -> Order {
        use Kind::*;
        match self.kind {
            Stack | Frame | LowEnd | HighEnd | DoubleBuffered => Order::AllAtOnce,
            Ring => Order::OldestFirst,
            Pool | SmallObjects | FirstFit | BestFit | Pinned => Order::Any,
        }
    }

    /// The nearest layout to `request` that the member serves.
    pub fn served(self, request: Layout) -> Layout {
        match self.kind {
            Kind::Pool => self.slot,
            Kind::SmallObjects => crate::common::layout(request.size() % 257, request.align()),
            _ => request,
        }
    }

    pub fn build<'buf>(self, source: Source<'buf>) -> Box<dyn Member + 'buf> {
        macro_rules! aided {
            ($member:expr) => {{
                let member = $member;
                #[cfg(feature = "debug")]
                let member = member.with_aids(self.aids);
                member
            }};
        }
        macro_rules! built {
            ($name:ident) => {
                aided!(match source {
                    Source::Owned(capacity) => $name::new(capacity).unwrap(),
                    Source::Lent(buffer) => $name::from_buffer(buffer),
                })
            };
        }
        match self.kind {
            Kind::Stack => Box::new(built!(Stack)),
            Kind::Frame => Box::new(built!(Frame)),
            Kind::LowEnd | Kind::HighEnd => Box::new((built!(DoubleStack), self.kind)),
            Kind::DoubleBuffered => Box::new(built!(DoubleBuffered)),
            Kind::Ring => Box::new(built!(Ring).split()),
            Kind::Pool => Box::new(aided!(match source {
                Source::Owned(capacity) => {
                    let stride = self
                        .slot
                        .pad_to_align()
                        .size()
                        .max(self.slot.align())
                        .max(2);
                    RawPool::new(self.slot, (capacity / stride).min(65_535)).unwrap()
                }
                Source::Lent(buffer) => RawPool::from_buffer(self.slot, buffer),
            })),
            Kind::SmallObjects => Box::new(built!(SmallObjects)),
            Kind::FirstFit => Box::new(built!(FreeList)),
            Kind::BestFit => Box::new(built!(FreeList).with_fit(Fit::Best)),
            Kind::Pinned => Box::new(built!(PinnedRegion)),
        }
    }
}

macro_rules! reports {
    ($($name:ident)*) => {$(
        impl Reports for $name<'_> {
            fn stats(&self) -> Stats { self.stats() }
            fn check(&self) -> Result<(), CheckError> { self.check() }
            #[cfg(feature = "debug")]
            fn leak_report(&self) -> LeakReport { self.leak_report() }
            #[cfg(feature = "debug")]
            fn alloc_timing(&self) -> Timing { self.alloc_timing() }
        }
    )*};
}

reports!(Stack Frame DoubleStack DoubleBuffered Producer RawPool SmallObjects FreeList PinnedRegion);

macro_rules! member {
    ($type:ty, |$this:ident, $layout:ident, $block:ident| $alloc:expr, $free:expr, $reports:expr) => {
        impl Member for $type {
            fn alloc(&mut self, $layout: Layout) -> Result<NonNull<u8>, Error> {
                let $this = self;
                $alloc
            }

            unsafe fn free(&mut self, $block: NonNull<u8>) {
                let $this = self;
                $free;
            }

            fn reports(&self) -> &dyn Reports {
                let $this = self;
                $reports
            }
        }
    };
}

fn start<T>(block: &mut [T]) -> NonNull<u8> {
    NonNull::from_mut(block).cast()
}

fn end_of<'a>((stack, kind): &'a mut (DoubleStack, Kind)) -> reloc_heap::fixed::StackEnd<'a> {
    let (low, high) = stack.split();
    if *kind == Kind::LowEnd { low } else { high }
}

member!(
    Stack<'_>,
    |it, layout, _block| it.alloc_uninit(layout).map(start),
    it.clear(),
    it
);
member!(
    Frame<'_>,
    |it, layout, _block| it.alloc_uninit(layout).map(start),
    it.reset(),
    it
);
member!(
    (DoubleStack<'_>, Kind),
    |it, layout, _block| end_of(it).alloc_uninit(layout).map(start),
    end_of(it).clear(),
    &it.0
);
member!(
    DoubleBuffered<'_>,
    |it, layout, _block| {
        let ticket = DoubleBuffered::alloc(it, layout)?;
        Ok(start(it.get_mut(ticket).unwrap()))
    },
    (0..3).for_each(|_| it.swap()),
    it
);
member!(
    (Producer<'_>, Consumer<'_>),
    |it, layout, block| it.0.push_with(layout, start),
    {
        assert_eq!(it.1.front().unwrap().as_ptr(), block.as_ptr());
        it.1.pop()
    },
    &it.0
);
member!(
    RawPool<'_>,
    |it, _layout, block| it.alloc_raw(),
    // SAFETY: the caller's promise.
    unsafe { it.free_raw(block) },
    it
);

macro_rules! any_order_members {
    ($($name:ident)*) => {$(
        // SAFETY: the caller's promise.
        member!($name<'_>, |it, layout, block| it.alloc_raw(layout), unsafe { it.free_raw(block) }, it);
    )*};
}

any_order_members!(SmallObjects FreeList PinnedRegion);
