//! The component stores beside `SecondaryMap`, hecs, shipyard and `DenseSlotMap`.
//!
//! It prints three tables. An argument picks those whose name holds it: `maps`, `bytes` or `ids`.

mod bytes;
mod ids;
mod maps;
mod turns;
mod worlds;

const COUNTS: [usize; 2] = [20_000, 1_000_000];

fn main() {
    let wanted = std::env::args().skip(1).find(|word| !word.starts_with('-'));
    let tables: [(_, fn()); 3] = [
        ("maps", maps::print),
        ("bytes", bytes::print),
        ("ids", ids::print),
    ];
    for (name, print) in tables {
        if wanted.as_ref().is_none_or(|wanted| name.contains(wanted)) {
            print();
        }
    }
}
