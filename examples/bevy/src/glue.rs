//! All that it takes to use the cache from Bevy.

use std::{fs, path::Path, sync::Arc};

use bevy_ecs::prelude::*;
use bevy_tasks::{AsyncComputeTaskPool, IoTaskPool, Task, futures::check_ready};
use reloc_heap::storage::{Asset, Assets, Begin, Load, LoadError};

pub type Key = Arc<Path>;

/// Despawning its entity cancels the load.
#[derive(Component)]
pub struct Loading(Task<Result<Asset, LoadError>>);

#[derive(Component)]
pub struct Loaded(pub Result<Asset, LoadError>);

pub fn load(assets: Arc<Assets<Key>>, path: Key) -> Loading {
    Loading(AsyncComputeTaskPool::get().spawn(async move {
        loop {
            match assets.begin(path.clone()) {
                Begin::Ready(asset) => return Ok(asset),
                Begin::Yours(load) => return fill(load, path).await,
                Begin::Loading(pending) => {
                    if let Some(asset) = pending.await {
                        return Ok(asset);
                    }
                }
            }
        }
    }))
}

pub fn reload(assets: Arc<Assets<Key>>, path: Key) -> Loading {
    let reload = async move { fill(assets.begin_reload(path.clone()), path).await };
    Loading(AsyncComputeTaskPool::get().spawn(reload))
}

async fn fill(load: Load<'_, Key>, path: Key) -> Result<Asset, LoadError> {
    let file = IoTaskPool::get().spawn(async { fs::read(path) }).await?;
    load.finish_with(|out| crate::formats::decode(&file, out))
}

pub fn finish_loads(mut commands: Commands, loads: Query<(Entity, &mut Loading)>) {
    for (entity, mut task) in loads {
        if let Some(outcome) = check_ready(&mut task.0) {
            let mut entity = commands.entity(entity);
            entity.remove::<Loading>().insert(Loaded(outcome));
        }
    }
}
