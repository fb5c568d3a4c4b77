//! Entities with two or three components each, spawned and despawned in waves on one heap.

use reloc_heap::storage::{Components, Id};
use reloc_heap::{Budget, Error, Heap};

const FRAMES: usize = 600;

struct Body {
    position: [f32; 2],
    velocity: [f32; 2],
}

struct FramesLeft(u16);

struct Name(String);

struct Entity {
    body: Id<Body>,
    life: Id<FramesLeft>,
    name: Option<Id<Name>>,
}

#[derive(Default)]
struct World {
    entities: Vec<Entity>,
    bodies: Components<Body>,
    lives: Components<FramesLeft>,
    names: Components<Name>,
}

impl World {
    fn spawn(&mut self, heap: &mut Heap, random: &mut fastrand::Rng) -> Result<(), Error> {
        let body = Body {
            position: [0.0; 2],
            velocity: [random.f32(), random.f32()],
        };
        let name = (random.u8(..4) == 0).then(|| Name(format!("boss {}", random.u16(..))));
        self.entities.push(Entity {
            body: self.bodies.insert(heap, body)?,
            life: self.lives.insert(heap, FramesLeft(random.u16(1..120)))?,
            name: name.map(|name| self.names.insert(heap, name)).transpose()?,
        });
        Ok(())
    }

    fn update(&mut self, heap: &mut Heap) -> Result<(), Error> {
        for bodies in self.bodies.slices_mut(heap) {
            for Body { position, velocity } in bodies {
                *position = [position[0] + velocity[0], position[1] + velocity[1]];
            }
        }
        self.lives.values_mut(heap).for_each(|life| life.0 -= 1);

        let is_over = |entity: &mut Entity| {
            self.lives
                .get(heap, entity.life)
                .is_some_and(|life| life.0 == 0)
        };
        let over: Vec<Entity> = self.entities.extract_if(.., is_over).collect();
        for entity in over {
            self.bodies.remove(heap, entity.body)?;
            self.lives.remove(heap, entity.life)?;
            entity
                .name
                .map(|name| self.names.remove(heap, name))
                .transpose()?;
        }
        Ok(())
    }
}

fn main() -> Result<(), Error> {
    let mut heap = Heap::new(4 << 20)?;
    let (mut world, mut random) = (World::default(), fastrand::Rng::with_seed(1));
    println!("frame  entities  used KiB  holes  a name");
    for frame in 1..=FRAMES {
        let spawns = if frame % 300 < 120 && frame < FRAMES {
            1000
        } else {
            0
        };
        for _ in 0..spawns {
            world.spawn(&mut heap, &mut random)?;
        }
        world.update(&mut heap)?;
        heap.defrag(Budget::bytes(64 << 10));

        if frame % 50 == 0 {
            let stats = heap.stats();
            let name = world.names.values(&heap).next().map_or("", |name| &name.0);
            let (entities, used) = (world.entities.len(), stats.used_bytes >> 10);
            println!(
                "{frame:5}  {entities:8}  {used:8}  {:5}  {name}",
                stats.holes
            );
        }
    }
    assert!(
        heap.is_empty(),
        "the last wave is over, and gave all its memory back"
    );
    println!(
        "{} KiB were moved, and the heap is empty",
        heap.stats().bytes_moved >> 10
    );
    Ok(())
}
