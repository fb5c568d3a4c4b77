//! Each test needs an adapter, and fails if there is none.

use reloc_heap::{Budget, OffsetHandle, Status};

use crate::gpu::{Gpu, Vertex};
use crate::mesh_buffer::{Error, MeshBuffer};
use crate::scene::{RESIDENT, Scene, triangles_at_random};
use crate::{TICK, TIGHT};

type Mesh = (OffsetHandle, Vec<Vertex>);

fn buffer(gpu: &Gpu, capacity: u64, scratch_len: u64) -> MeshBuffer<Vertex> {
    MeshBuffer::new(&gpu.device, &gpu.queue, capacity, scratch_len).unwrap()
}

/// Fills a buffer with meshes of so many triangles, and removes those whose count is negative.
fn laid_out(gpu: &Gpu, triangles: &[i64], scratch_len: u64) -> (MeshBuffer<Vertex>, Vec<Mesh>) {
    let capacity = triangles.iter().map(|count| 3 * count.unsigned_abs()).sum();
    let (mut buffer, mut random) = (
        buffer(gpu, capacity, scratch_len),
        fastrand::Rng::with_seed(1),
    );
    let insert = |&count: &i64| {
        let vertices = triangles_at_random(&mut random, count.unsigned_abs() as usize);
        (count, (buffer.insert(&vertices).unwrap(), vertices))
    };
    let all: Vec<_> = triangles.iter().map(insert).collect();
    let mut kept = Vec::new();
    for (count, mesh) in all {
        match count < 0 {
            true => buffer.remove(mesh.0).unwrap(),
            false => kept.push(mesh),
        }
    }
    (buffer, kept)
}

#[track_caller]
fn assert_reads_back(gpu: &Gpu, buffer: &MeshBuffer<Vertex>, meshes: &[Mesh]) {
    let source = buffer.buffer();
    let bytes = gpu.read_back(source.size(), |encoder, destination| {
        encoder.copy_buffer_to_buffer(source, 0, destination, 0, None);
    });
    for (mesh, vertices) in meshes {
        let start = buffer.range(*mesh).unwrap().start as usize * size_of::<Vertex>();
        let expected: &[u8] = bytemuck::cast_slice(vertices);
        assert!(bytes[start..].starts_with(expected), "{mesh:?} has changed");
    }
}

#[test]
fn pixels_are_those_of_a_run_that_never_moves_and_the_buffer_reads_back_whole() {
    let gpu = Gpu::new().unwrap();
    let mut still = Scene::new(buffer(&gpu, 10 * RESIDENT, TICK));
    // The short scratch buffer cuts most moves into pieces.
    let mut moving = Scene::new(buffer(&gpu, TIGHT, TICK / 4));
    let (mut last_pixels, mut moved_by_ticks) = (Vec::new(), 0);
    for frame in 0..260 {
        match frame {
            // In a tight buffer the inserts make most moves, and in a roomier one the ticks.
            60 => moving.buffer.set_capacity(RESIDENT * 13 / 10).unwrap(),
            230 => moving.buffer.set_capacity(RESIDENT).unwrap(),
            _ => {}
        }
        still.update(Budget::ZERO).unwrap();
        moved_by_ticks += moving
            .update(Budget::bytes(TICK as usize))
            .unwrap()
            .bytes_moved as u64;

        let pixels = still.draw(&gpu);
        assert!(moving.draw(&gpu) == pixels, "frame {frame} differs");
        assert!(pixels != last_pixels, "frame {frame} shows nothing new");
        assert_reads_back(&gpu, &moving.buffer, &moving.meshes);
        last_pixels = pixels;
    }
    assert_eq!(still.buffer.stats().bytes_moved, 0);
    let moved_by_inserts = moving.buffer.stats().bytes_moved - moved_by_ticks;
    assert!(
        moved_by_ticks > RESIDENT && moved_by_inserts > RESIDENT,
        "ticks moved {moved_by_ticks} and inserts {moved_by_inserts}"
    );
}

#[test]
fn mesh_slides_over_itself_through_a_short_scratch_buffer_before_the_upload_that_follows() {
    let gpu = Gpu::new().unwrap();
    let (mut buffer, mut meshes) = laid_out(&gpu, &[-2, 50, -2], 7);
    let vertices = triangles_at_random(&mut fastrand::Rng::with_seed(2), 4);
    meshes.push((buffer.insert(&vertices).unwrap(), vertices));
    buffer.submit(Budget::ZERO);
    assert_eq!(buffer.stats().bytes_moved, 150);
    assert_reads_back(&gpu, &buffer, &meshes);
}

#[test]
fn write_to_a_mesh_that_is_half_copied_is_there_after_the_move() {
    let gpu = Gpu::new().unwrap();
    let (mut buffer, mut meshes) = laid_out(&gpu, &[-40, 30, -35, 45, -40], 10);
    let budget = Budget::bytes(10);
    let report = buffer.submit(budget);
    assert_eq!((report.bytes_moved, report.blocks_moved), (10, 0));

    for (mesh, vertices) in &mut meshes {
        vertices.swap(1, 2);
        buffer.write(*mesh, 1, &vertices[1..3]).unwrap();
    }
    assert!((0..1000).any(|_| buffer.submit(budget).status != Status::InProgress));
    assert!(buffer.stats().blocks_moved > 0);
    assert_reads_back(&gpu, &buffer, &meshes);
}

#[test]
fn refusals_name_their_cause_and_lose_nothing() {
    let gpu = Gpu::new().unwrap();
    let (mut buffer, meshes) = laid_out(&gpu, &[-1, 2, 3], 10);
    let (mesh, vertices) = &meshes[0];
    assert!(matches!(buffer.insert(vertices), Err(Error::Heap(_))));
    assert!(matches!(
        buffer.write(*mesh, 1, vertices),
        Err(Error::OutOfBounds { end: 7, len: 6 })
    ));
    assert!(matches!(buffer.set_capacity(14), Err(Error::Heap(_))));
    assert!(matches!(
        buffer.set_capacity(u64::MAX),
        Err(Error::TooLarge { .. })
    ));
    buffer.submit(Budget::ZERO);
    assert_reads_back(&gpu, &buffer, &meshes);
}
