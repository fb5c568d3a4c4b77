//! The debugging aids, on every member.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Once;

use reloc_heap::CheckError;
use reloc_heap::aids::{Aids, Damage, FRESH_BYTE};
use reloc_heap::fixed::{FreeList, PinnedRegion, SmallObjects, Stack};

use super::conformance::Shadowed;
use super::members::{Kind, Member, Order, Recipe, Source};
use crate::common::{layout, panic_message};

const EVERY_AID: Aids = Aids::NONE.guards(true).fill(true).leaks(true).timing(true);

fn recipes(aids: Aids) -> impl Iterator<Item = Recipe> {
    Recipe::all(layout(40, 8)).map(move |recipe| Recipe { aids, ..recipe })
}

fn members(aids: Aids) -> impl Iterator<Item = (Recipe, Box<dyn Member>)> {
    recipes(aids).map(|recipe| (recipe, recipe.build(Source::Owned(80 << 10))))
}

#[track_caller]
fn assert_found(member: &dyn Member, damage: Damage) {
    let Err(CheckError::Corruption(found)) = member.reports().check() else {
        panic!("check missed {damage:?}");
    };
    assert_eq!(found.damage, damage);
    assert!(found.allocated_at.unwrap().file().ends_with("members.rs"));
}

#[test]
fn correct_use_raises_no_alarm() {
    for aids in [EVERY_AID, Aids::NONE.fill(true), Aids::NONE.guards(true)] {
        for recipe in recipes(aids) {
            let mut shadowed = Shadowed::new(recipe, Source::Owned(66 << 10));
            shadowed.churn(600);
            shadowed.free_all();
        }
    }
}

#[test]
#[cfg_attr(asan, ignore = "the sanitizer reports the stray write first")]
fn write_past_either_end_is_caught_by_check_and_by_free() {
    for (offset, damage) in [(-1, Damage::Underrun), (40, Damage::Overrun)] {
        for (_, mut member) in members(Aids::NONE.guards(true)) {
            let block = member.alloc(layout(40, 8)).unwrap();
            // SAFETY: the guard is inside the allocator's bytes.
            unsafe { block.offset(offset).write(0) };
            assert_found(&*member, damage);
            // SAFETY: the block is live.
            let message = panic_message(|| unsafe { member.free(block) });
            assert!(message.contains("members.rs"), "{message}");
        }
    }
}

#[test]
#[cfg_attr(asan, ignore = "the sanitizer reports the stray write first")]
fn write_after_free_is_caught_when_the_range_is_next_used() {
    for (recipe, mut member) in members(Aids::NONE.fill(true)) {
        let block = member.alloc(layout(40, 8)).unwrap();
        // SAFETY: the block is live, and its bytes stay inside the allocator's.
        unsafe {
            member.free(block);
            block.add(30).write(1);
        }
        assert_found(&*member, Damage::WriteAfterFree);
        let message = panic_message(|| {
            let other = member.alloc(layout(40, 8)).unwrap();
            assert_eq!(recipe.kind, Kind::DoubleBuffered, "only it changes ends");
            // SAFETY: the block is live.
            unsafe { member.free(other) };
            member.alloc(layout(40, 8))
        });
        assert!(
            message.contains("write to memory that was freed"),
            "{message}"
        );
    }
}

#[test]
fn uninitialised_block_holds_the_fresh_byte() {
    let zeroing = [Kind::Ring, Kind::DoubleBuffered];
    for (recipe, mut member) in members(Aids::NONE.fill(true)) {
        let expected = if zeroing.contains(&recipe.kind) {
            0
        } else {
            FRESH_BYTE
        };
        let block = member.alloc(layout(40, 8)).unwrap();
        // SAFETY: the aid filled the block.
        assert_eq!(unsafe { block.cast::<[u8; 40]>().read() }, [expected; 40]);
    }
}

#[test]
fn double_and_foreign_frees_are_caught_and_change_nothing() {
    let raw = members(Aids::NONE.leaks(true)).filter(|(recipe, _)| recipe.order() == Order::Any);
    for (_, mut member) in raw {
        let [kept, freed] = [(); 2].map(|()| member.alloc(layout(40, 8)).unwrap());
        // SAFETY: with an aid on, a wrong pointer is a panic.
        unsafe {
            member.free(freed);
            let before = member.reports().stats();
            assert!(panic_message(|| member.free(freed)).contains("double free"));
            assert!(panic_message(|| member.free(kept.add(8))).contains("did not hand out"));
            assert_eq!(member.reports().stats(), before);
        }
        member.reports().check().unwrap();
    }
}

#[test]
fn live_blocks_are_reported_and_allocations_are_timed() {
    for (_, mut member) in members(EVERY_AID) {
        for _ in 0..3 {
            _ = member.alloc(layout(40, 8));
        }
        let report = member.reports().leak_report();
        let groups: Vec<_> = report
            .leaks
            .iter()
            .map(|leak| (leak.blocks, leak.bytes))
            .collect();
        assert_eq!(groups, [(3, 120)]);
        let timing = member.reports().alloc_timing();
        assert!(timing.calls == 3 && timing.mean() <= timing.worst);
    }
}

#[test]
fn leak_report_names_the_type_and_the_line() {
    let list = FreeList::new(4096).unwrap().with_aids(EVERY_AID);
    let (leaked, line) = (list.insert(7_u64).unwrap(), line!());
    std::mem::forget(leaked);
    let report = list.leak_report().to_string();
    assert!(report.starts_with(&format!("1 x u64, 8 B, allocated at {}:{line}:", file!())));
}

#[test]
fn formatting_and_scopes_work_under_every_aid() {
    let mut stack = Stack::new(4096).unwrap().with_aids(EVERY_AID);
    let marker = stack.marker().unwrap();
    stack.scope(|scope| {
        let digits: Vec<u32> = (0..40).collect();
        let text = scope.insert_fmt(format_args!("{digits:?}")).unwrap();
        assert_eq!(*text, format!("{digits:?}"));
    });
    stack.rewind(marker).unwrap();
    stack.check().unwrap();
    assert!(stack.leak_report().is_empty());
}

#[test]
fn aids_cannot_be_changed_under_a_live_block() {
    let list = FreeList::new(4096).unwrap();
    list.alloc_raw(layout(8, 8)).unwrap();
    assert!(panic_message(|| list.with_aids(EVERY_AID)).contains("a block is live"));
}

/// Runs `work`, which must panic, under a panic hook that calls `look`. Returns the message.
fn panic_message_with_hook<R>(look: impl Fn() + 'static, work: impl FnOnce() -> R) -> String {
    // The hook is the whole process's, so it acts only for the thread that asked.
    thread_local!(static LOOK: Cell<Option<Box<dyn Fn()>>> = const { Cell::new(None) });
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| {
        let usual = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |info| {
            LOOK.take().inspect(|look| look());
            usual(info);
        }));
    });
    LOOK.set(Some(Box::new(look)));
    let message = panic_message(work);
    assert!(LOOK.take().is_none(), "the hook did not run");
    message
}

#[test]
#[cfg_attr(asan, ignore = "the sanitizer reports the stray write first")]
fn panic_hook_may_use_the_allocator_whose_aid_panicked() {
    let (old, new) = (layout(40, 8), layout(80, 8));
    macro_rules! each_damage {
        ($name:ident) => {
            for damage in 0..6 {
                let it = Rc::new($name::new(80 << 10).unwrap().with_aids(EVERY_AID));
                let [block, freed, _above] = [(); 3].map(|()| it.alloc_raw(old).unwrap());
                let in_hook = Rc::clone(&it);
                let look = move || _ = (in_hook.stats(), in_hook.check(), in_hook.leak_report());
                // SAFETY: the stray writes stay in the allocator's bytes, and with an aid on, a
                // wrong pointer is a panic.
                let message = panic_message_with_hook(look, || unsafe {
                    it.free_raw(freed);
                    match damage {
                        0 => it.free_raw(freed),
                        1 => _ = it.realloc_raw(freed, new),
                        2 => it.free_raw(block.add(8)),
                        3 => {
                            block.add(40).write(0);
                            it.free_raw(block);
                        }
                        4 => {
                            freed.add(20).write(0);
                            _ = it.alloc(old);
                        }
                        _ => {
                            // The allocator's link lies where the front guard was.
                            freed.sub(16).write_bytes(0x77, 8);
                            _ = it.alloc_raw(old);
                        }
                    }
                });
                let expected = [
                    "double free",
                    "double free",
                    "did not hand out",
                    file!(),
                    "was freed",
                    "was freed",
                ];
                assert!(message.contains(expected[damage]), "{damage}: {message}");
                assert_eq!(*it.insert([7_u8; 200]).unwrap(), [7; 200]);
            }
        };
    }
    each_damage!(FreeList);
    each_damage!(SmallObjects);
    each_damage!(PinnedRegion);
}
