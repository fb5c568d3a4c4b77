//! The allocators are aliases of one wrapper, and still behave as types of their own.

use std::alloc::Layout;
use std::mem::MaybeUninit;

use reloc_heap::InsertError;
use reloc_heap::fixed::*;

macro_rules! for_each_allocator {
    ($then:ident) => {
        $then!(
            Stack,
            Frame,
            DoubleStack,
            StackEnd,
            Scope,
            DoubleBuffered,
            Ring
        );
        $then!(RawPool, Pool<u8>, FreeList, SmallObjects, PinnedRegion);
    };
}

#[test]
fn each_takes_its_own_impl_of_a_users_trait_and_prints_its_own_name() {
    trait Named: std::fmt::Debug {
        fn name(&self) -> &'static str;
    }
    macro_rules! named {
        ($($name:ident $(<$value:ty>)?),*) => {$(
            impl Named for $name<'_, $($value)?> {
                fn name(&self) -> &'static str {
                    stringify!($name)
                }
            }
        )*};
    }
    for_each_allocator!(named);

    let check = |it: &dyn Named| {
        let text = format!("{it:?}");
        assert!(
            text.starts_with(&format!("{}(Stats {{", it.name())),
            "{text}"
        );
    };
    check(&Stack::new(64).unwrap());
    check(&Frame::new(64).unwrap());
    check(&DoubleStack::new(64).unwrap());
    check(&DoubleStack::new(64).unwrap().split().1);
    Stack::new(64).unwrap().scope(|scope| check(&scope));
    check(&DoubleBuffered::new(64).unwrap());
    check(&Ring::new(64).unwrap());
    check(&RawPool::new(Layout::new::<u8>(), 1).unwrap());
    check(&Pool::<u8>::new(1).unwrap());
    check(&FreeList::new(64).unwrap());
    check(&SmallObjects::new(64).unwrap());
    check(&PinnedRegion::new(64).unwrap());
}

#[test]
fn lifetimes_shorten() {
    macro_rules! covariant {
        ($($name:ident $(<$value:ty>)?),*) => {$({
            fn _shorten<'a>(it: $name<'static, $($value)?>) -> $name<'a, $($value)?> {
                it
            }
        })*};
    }
    for_each_allocator!(covariant);
    fn _shorten_values<'a>(it: Pool<'static, &'static u8>) -> Pool<'static, &'a u8> {
        it
    }

    fn use_and_let_go<'a>(list: &'a FreeList<'a>) {
        drop(list.insert(1));
    }
    let mut buffer = [MaybeUninit::uninit(); 256];
    let list = FreeList::from_buffer(&mut buffer);
    use_and_let_go(&list);
    drop(list);
}

/// This is why a scope has methods of its own: no one signature has both of these types.
#[test]
fn block_borrows_its_stack_but_outlasts_a_borrow_of_its_scope() {
    type Inserted<'a> = Result<&'a mut u8, InsertError<u8>>;
    let on_stack: for<'a> fn(&'a Stack<'static>, u8) -> Inserted<'a> = Stack::insert;
    fn on_scope<'a>() -> for<'b> fn(&'b Scope<'a>, u8) -> Inserted<'a> {
        Scope::insert
    }

    let mut stack = Stack::new(64).unwrap();
    assert_eq!(*on_stack(&stack, 1).unwrap(), 1);
    stack.scope(|mut outer| {
        let kept = on_scope()(&outer, 2).unwrap();
        outer.scope(|inner| *kept += *inner.insert(3).unwrap());
        assert_eq!(*kept, 5);
    });
}
