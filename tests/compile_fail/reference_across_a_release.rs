//! A block of a stack cannot outlive the call that releases it.

use reloc_heap::fixed::{DoubleBuffered, DoubleStack, Frame, Marker, Stack, Ticket};

fn across_rewind(stack: &mut Stack, marker: Marker) {
    let value = stack.insert(1).unwrap();
    _ = stack.rewind(marker);
    *value = 2;
}

fn across_clear(both: &mut DoubleStack) {
    let (mut low, _high) = both.split();
    let value = low.insert(1).unwrap();
    low.clear();
    *value = 2;
}

fn across_reset(frame: &mut Frame) {
    let value = frame.insert(1).unwrap();
    frame.reset();
    *value = 2;
}

fn across_swap(both: &mut DoubleBuffered, ticket: Ticket<str>) {
    let text = both.get(ticket).unwrap();
    both.swap();
    _ = text.len();
}

fn out_of_a_scope(stack: &mut Stack) {
    *stack.scope(|scope| scope.insert(1).unwrap()) = 2;
}

fn main() {}
