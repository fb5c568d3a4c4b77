//! Entities with a position and perhaps a velocity, in each of the containers that are compared.

use reloc_heap::storage::{ComponentMap, join};
use reloc_heap::{Budget, Heap};
use shipyard::{Get, IntoIter, Remove, View, ViewMut};
use slotmap::{DefaultKey, SecondaryMap, SlotMap};

pub struct Position([f32; 3]);
pub struct Velocity([f32; 3]);

const POSITION: Position = Position([0.0; 3]);
const VELOCITY: Velocity = Velocity([1.0, 2.0, 3.0]);

#[inline]
fn advance(position: &mut Position, velocity: &Velocity) {
    position.0 = std::array::from_fn(|axis| position.0[axis] + velocity.0[axis]);
}

/// Adds integers, as a chain of float additions would take longer than the look-ups.
#[inline]
fn add_up(sum: u32, velocity: Option<&Velocity>) -> u32 {
    sum.wrapping_add(velocity.map_or(0, |velocity| velocity.0[2].to_bits()))
}

pub trait World {
    type Entity: Copy;

    fn new() -> Self;
    fn spawn(&mut self, moves: bool) -> Self::Entity;
    fn despawn(&mut self, entity: Self::Entity);
    fn join(&mut self);
    fn join_in_a_for_loop(&mut self);
    fn look_up(&self, entities: &[Self::Entity]) -> u32;
    /// Takes the velocity from the first of each pair, and gives it to the second.
    fn hand_over(&mut self, pairs: &[[Self::Entity; 2]]);

    fn end_frame(&mut self) {}

    /// What it takes besides the global allocator's memory.
    fn heap_bytes(&self) -> usize {
        0
    }
}

/// A world and its entities, each with whether it has a velocity.
pub struct Population<W: World> {
    pub world: W,
    pub entities: Vec<(W::Entity, bool)>,
}

impl<W: World> Population<W> {
    /// Grows to `peak` entities, thins to `count`, and then has twice that many deaths and births.
    /// One entity in `rarity` has a velocity.
    pub fn aged(peak: usize, count: usize, rarity: u64) -> Self {
        let (mut world, mut random) = (W::new(), fastrand::Rng::with_seed(1));
        let mut births = fastrand::Rng::with_seed(2);
        let mut spawn = |world: &mut W| {
            let moves = births.u64(..rarity) == 0;
            (world.spawn(moves), moves)
        };
        let mut entities: Vec<_> = (0..peak).map(|_| spawn(&mut world)).collect();
        for step in 0..peak + count {
            world.despawn(entities.swap_remove(random.usize(..entities.len())).0);
            // A hundred die before any is born, so that slots change hands.
            if entities.len() + 100 == count {
                entities.extend((0..100).map(|_| spawn(&mut world)));
            }
            if step % 1000 == 0 {
                world.end_frame();
            }
        }
        Self { world, entities }
    }
}

pub struct Maps {
    entities: SlotMap<DefaultKey, ()>,
    heap: Heap,
    positions: ComponentMap<DefaultKey, Position>,
    velocities: ComponentMap<DefaultKey, Velocity>,
}

impl World for Maps {
    type Entity = DefaultKey;

    fn new() -> Self {
        Self {
            entities: SlotMap::new(),
            heap: Heap::elastic().build().unwrap(),
            positions: ComponentMap::new(),
            velocities: ComponentMap::new(),
        }
    }

    fn spawn(&mut self, moves: bool) -> DefaultKey {
        let (entity, heap) = (self.entities.insert(()), &mut self.heap);
        assert!(self.positions.insert(heap, entity, POSITION).is_ok());
        assert!(!moves || self.velocities.insert(heap, entity, VELOCITY).is_ok());
        entity
    }

    fn despawn(&mut self, entity: DefaultKey) {
        self.entities.remove(entity);
        self.positions.remove(&mut self.heap, entity);
        self.velocities.remove(&mut self.heap, entity);
    }

    fn join(&mut self) {
        let (mut p, v) = (
            self.positions.view_mut(&self.heap),
            self.velocities.view(&self.heap),
        );
        join((&mut p, &v)).for_each(|(_, (position, velocity))| advance(position, velocity));
    }

    fn join_in_a_for_loop(&mut self) {
        let (mut p, v) = (
            self.positions.view_mut(&self.heap),
            self.velocities.view(&self.heap),
        );
        for (_, (position, velocity)) in join((&mut p, &v)) {
            advance(position, velocity);
        }
    }

    fn look_up(&self, entities: &[DefaultKey]) -> u32 {
        let view = self.velocities.view(&self.heap);
        (entities.iter()).fold(0, |sum, &entity| add_up(sum, view.get(entity)))
    }

    fn hand_over(&mut self, pairs: &[[DefaultKey; 2]]) {
        for &[from, to] in pairs {
            let velocity = self.velocities.remove(&mut self.heap, from).unwrap();
            assert!(self.velocities.insert(&mut self.heap, to, velocity).is_ok());
        }
    }

    fn end_frame(&mut self) {
        self.heap.defrag(Budget::bytes(64 << 10));
    }

    fn heap_bytes(&self) -> usize {
        const RECORD_BYTES: usize = 24;
        self.heap.stats().used_bytes + self.heap.len() * RECORD_BYTES
    }
}

#[derive(Default)]
pub struct SecondaryMaps {
    entities: SlotMap<DefaultKey, ()>,
    positions: SecondaryMap<DefaultKey, Position>,
    velocities: SecondaryMap<DefaultKey, Velocity>,
}

impl World for SecondaryMaps {
    type Entity = DefaultKey;

    fn new() -> Self {
        Self::default()
    }

    fn spawn(&mut self, moves: bool) -> DefaultKey {
        let entity = self.entities.insert(());
        self.positions.insert(entity, POSITION);
        moves.then(|| self.velocities.insert(entity, VELOCITY));
        entity
    }

    fn despawn(&mut self, entity: DefaultKey) {
        self.entities.remove(entity);
        self.positions.remove(entity);
        self.velocities.remove(entity);
    }

    fn join(&mut self) {
        self.velocities.iter().for_each(|(entity, velocity)| {
            if let Some(position) = self.positions.get_mut(entity) {
                advance(position, velocity);
            }
        });
    }

    fn join_in_a_for_loop(&mut self) {
        for (entity, velocity) in &self.velocities {
            if let Some(position) = self.positions.get_mut(entity) {
                advance(position, velocity);
            }
        }
    }

    fn look_up(&self, entities: &[DefaultKey]) -> u32 {
        (entities.iter()).fold(0, |sum, &entity| add_up(sum, self.velocities.get(entity)))
    }

    fn hand_over(&mut self, pairs: &[[DefaultKey; 2]]) {
        for &[from, to] in pairs {
            let velocity = self.velocities.remove(from).unwrap();
            self.velocities.insert(to, velocity);
        }
    }
}

impl World for hecs::World {
    type Entity = hecs::Entity;

    fn new() -> Self {
        Self::new()
    }

    fn spawn(&mut self, moves: bool) -> hecs::Entity {
        match moves {
            true => self.spawn((POSITION, VELOCITY)),
            false => self.spawn((POSITION,)),
        }
    }

    fn despawn(&mut self, entity: hecs::Entity) {
        self.despawn(entity).unwrap();
    }

    fn join(&mut self) {
        let query = self.query_mut::<(&mut Position, &Velocity)>();
        (query.into_iter()).for_each(|(position, velocity)| advance(position, velocity));
    }

    fn join_in_a_for_loop(&mut self) {
        for (position, velocity) in self.query_mut::<(&mut Position, &Velocity)>() {
            advance(position, velocity);
        }
    }

    fn look_up(&self, entities: &[hecs::Entity]) -> u32 {
        let view = self.view::<&Velocity>();
        (entities.iter()).fold(0, |sum, &entity| add_up(sum, view.get(entity)))
    }

    fn hand_over(&mut self, pairs: &[[hecs::Entity; 2]]) {
        for &[from, to] in pairs {
            let velocity: Velocity = self.remove_one(from).unwrap();
            self.insert_one(to, velocity).unwrap();
        }
    }
}

impl shipyard::Component for Position {
    type Tracking = shipyard::track::Untracked;
}

impl shipyard::Component for Velocity {
    type Tracking = shipyard::track::Untracked;
}

impl World for shipyard::World {
    type Entity = shipyard::EntityId;

    fn new() -> Self {
        Self::new()
    }

    fn spawn(&mut self, moves: bool) -> Self::Entity {
        match moves {
            true => self.add_entity((POSITION, VELOCITY)),
            false => self.add_entity((POSITION,)),
        }
    }

    fn despawn(&mut self, entity: Self::Entity) {
        assert!(self.delete_entity(entity));
    }

    fn join(&mut self) {
        self.run(|mut p: ViewMut<Position>, v: View<Velocity>| {
            ((&mut p, &v).iter()).for_each(|(position, velocity)| advance(position, velocity));
        });
    }

    fn join_in_a_for_loop(&mut self) {
        self.run(|mut p: ViewMut<Position>, v: View<Velocity>| {
            for (position, velocity) in (&mut p, &v).iter() {
                advance(position, velocity);
            }
        });
    }

    fn look_up(&self, entities: &[Self::Entity]) -> u32 {
        let view = self.borrow::<View<Velocity>>().unwrap();
        (entities.iter()).fold(0, |sum, &entity| add_up(sum, view.get(entity).ok()))
    }

    fn hand_over(&mut self, pairs: &[[Self::Entity; 2]]) {
        use shipyard::AddComponent;
        let mut view = self.borrow::<ViewMut<Velocity>>().unwrap();
        for &[from, to] in pairs {
            let velocity = view.remove(from).unwrap();
            view.add_component_unchecked(to, velocity);
        }
    }
}
