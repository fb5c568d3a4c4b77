//! A headless game: a world, its systems and its frames.

use std::error::Error;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use bevy_ecs::prelude::*;
use bevy_tasks::{AsyncComputeTaskPool, IoTaskPool, TaskPoolBuilder};
use reloc_heap::storage::Assets;
use reloc_heap::{Budget, Heap, Status};

use crate::glue::{self, Key, Loaded, Loading};
use crate::renderer::{self, Gpu, Shows};

const TICK: Budget = Budget::time(Duration::from_micros(500)).and(Budget::bytes(2 << 20));

pub struct Game {
    pub assets: Arc<Assets<Key>>,
    pub world: World,
    schedule: Schedule,
}

impl Game {
    pub fn new() -> Result<Self, Box<dyn Error>> {
        AsyncComputeTaskPool::get_or_init(|| TaskPoolBuilder::new().num_threads(2).build());
        IoTaskPool::get_or_init(|| TaskPoolBuilder::new().num_threads(1).build());

        let (mut assets, gpu) = (Assets::new(Heap::elastic().build()?)?, Gpu::default());
        let evicted = Arc::clone(&gpu.evicted);
        assets.on_evict_with_version(move |key, version| {
            evicted.lock().unwrap().push((key, version))
        });

        let (mut world, mut schedule) = (World::new(), Schedule::default());
        world.insert_resource(gpu);
        schedule
            .add_systems((glue::finish_loads, renderer::upload, renderer::free_evicted).chain());
        Ok(Self {
            assets: Arc::new(assets),
            world,
            schedule,
        })
    }

    pub fn gpu(&self) -> &Gpu {
        self.world.resource()
    }

    pub fn spawn(&mut self, path: &Key) -> Entity {
        let loading = glue::load(Arc::clone(&self.assets), path.clone());
        self.world.spawn((Shows(path.clone()), loading)).id()
    }

    /// Returns once the load of a file that is not cached has begun.
    pub fn spawn_and_await_begin(&mut self, path: &Key) -> Entity {
        let misses = self.assets.cache_stats().misses;
        let entity = self.spawn(path);
        while self.assets.cache_stats().misses == misses {
            self.frame();
        }
        entity
    }

    /// What a file watcher would call.
    pub fn reload(&mut self, path: &Key) {
        let reloading = glue::reload(Arc::clone(&self.assets), path.clone());
        self.world.spawn((Shows(path.clone()), reloading));
    }

    /// The new level loads before the old one is let go, so that what they share stays.
    pub fn change_level(&mut self, files: &[Key]) {
        let mut shown = self.world.query_filtered::<Entity, With<Shows>>();
        let old: Vec<_> = shown.iter(&self.world).collect();
        files.iter().for_each(|path| _ = self.spawn(path));
        self.settle();
        old.into_iter()
            .for_each(|entity| _ = self.world.despawn(entity));
        self.assets.evict_unused_later();
        self.settle();
    }

    /// Runs frames until no load is open and the ticks rest.
    pub fn settle(&mut self) {
        let mut loads = self.world.query::<&Loading>();
        while self.frame() == Status::InProgress || loads.iter(&self.world).next().is_some() {}
    }

    pub fn failures(&mut self) -> Vec<String> {
        let mut shown = self.world.query::<(&Shows, &Loaded)>();
        let failure = |(Shows(path), Loaded(outcome)): (&Shows, &Loaded)| {
            Some(format!("{}: {}", path.display(), outcome.as_ref().err()?))
        };
        shown.iter(&self.world).filter_map(failure).collect()
    }

    fn frame(&mut self) -> Status {
        let status = self.assets.defrag(TICK).status;
        self.schedule.run(&mut self.world);
        thread::sleep(Duration::from_millis(1));
        status
    }
}

/// No file is read until the result is dropped, as on a slow disk.
pub fn stall_disk() -> mpsc::Sender<()> {
    let ((resume, resumed), (stall, stalled)) = (mpsc::channel(), mpsc::channel());
    let task = async move { stall.send(()).map(|()| resumed.recv()) };
    IoTaskPool::get().spawn(task).detach();
    _ = stalled.recv();
    resume
}
