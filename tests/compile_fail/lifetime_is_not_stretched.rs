//! A value cannot smuggle a short borrow past its end.

use reloc_heap::Heap;
use reloc_heap::fixed::{DoubleBuffered, Ticket};

fn into_a_heap(heap: &mut Heap, text: &str) {
    _ = heap.insert(text);
}

fn through_a_ticket<'a>(both: &mut DoubleBuffered, ticket: Ticket<&'static str>, text: &'a str) {
    *both.get_mut::<&'a str>(ticket).unwrap() = text;
}

fn main() {}
