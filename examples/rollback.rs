//! A small deterministic game, in which ships hunt each other by handle.
//!
//! It guesses another player's input wrongly, rolls back eight frames and replays them. Then it
//! saves to a file, and goes on from that in a new process.

use std::error::Error;
use std::fs::File;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::process::Command;

use bytemuck::Zeroable as _;
use bytemuck_derive::{Pod, Zeroable};
use reloc_heap::{Budget, Handle, Heap, HeapBuilder, Snapshot};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const FLEET: usize = 200;
const ROLLBACK_FRAMES: u32 = 8;
const SAVED_AT: u32 = 300;
const LAST_FRAME: u32 = 400;

/// All of the game's state is in the heap, so a snapshot or a file has the whole of it.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct World {
    frame: u32,
    random: u32,
    sunk: u32,
    fleet: Option<Handle<[Handle<Ship>]>>,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Ship {
    position: i32,
    hull: i32,
    /// It goes stale when that ship sinks.
    target: Option<Handle<Ship>>,
    /// Where the ship has been. It grows with each frame.
    wake: Option<Handle<[i32]>>,
}

fn settings() -> HeapBuilder {
    Heap::builder(1 << 20)
        .handle_seed(0)
        .register::<World>("world")
        .register::<Ship>("ship")
        .register::<Handle<Ship>>("ship handle")
}

struct Game {
    heap: Heap,
    world: Handle<World>,
}

impl Game {
    fn new() -> Result<Self> {
        let mut heap = settings().build()?;
        let world = heap.insert(World::zeroed())?;
        let mut game = Self { heap, world };
        let ships: Result<Vec<_>> = (0..FLEET).map(|_| game.launch()).collect();
        game.heap[world].fleet = Some(game.heap.insert_slice(&ships?)?);
        Ok(game)
    }

    fn load(file: File) -> Result<Self> {
        let heap = settings().restore(file)?;
        let (world, _) = heap.iter::<World>().next().ok_or("the file has no world")?;
        Ok(Self { heap, world })
    }

    fn frame(&self) -> u32 {
        self.heap[self.world].frame
    }

    fn fleet(&self) -> Handle<[Handle<Ship>]> {
        self.heap[self.world].fleet.unwrap_or_default()
    }

    fn roll(&mut self, sides: usize) -> usize {
        let random = &mut self.heap[self.world].random;
        *random = random.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        (*random >> 16) as usize % sides
    }

    fn launch(&mut self) -> Result<Handle<Ship>> {
        let position = self.roll(100) as i32;
        let wake = Some(self.heap.insert_slice(&[position])?);
        Ok(self.heap.insert(Ship {
            position,
            hull: 20,
            target: None,
            wake,
        })?)
    }

    /// One frame, in which the other player's input is the damage of each hit.
    fn advance(&mut self, damage: i32) -> Result<()> {
        let fleet = self.fleet();
        for place in 0..FLEET {
            let ship = self.heap[fleet][place];
            let wake = self.heap[ship].wake.unwrap_or_default();
            if self.heap[ship].hull <= 0 {
                self.heap.free(wake)?;
                self.heap.free(ship)?;
                self.heap[fleet][place] = self.launch()?;
                self.heap[self.world].sunk += 1;
                continue;
            }
            let target = self.heap[ship].target.unwrap_or_default();
            match self.heap.get_disjoint_mut([ship, target]) {
                Some([ship, target]) if ship.position.abs_diff(target.position) < 5 => {
                    target.hull -= damage;
                }
                Some([ship, target]) => ship.position += (target.position - ship.position).signum(),
                None => {
                    let chosen = self.roll(FLEET);
                    self.heap[ship].target = Some(self.heap[fleet][chosen]);
                }
            }
            let (len, position) = (self.heap[wake].len(), self.heap[ship].position);
            self.heap.resize(wake, len + 1, position)?;
        }
        self.heap[self.world].frame += 1;
        // A byte budget keeps the handles deterministic. A time budget would not.
        self.heap.defrag(Budget::bytes(4 << 10));
        Ok(())
    }

    fn advance_to(&mut self, frame: u32) -> Result<()> {
        (self.frame()..frame).try_for_each(|frame| self.advance(true_input(frame)))
    }

    /// A digest of every ship, with the bits of its handles.
    fn summary(&self) -> String {
        let mut digest = DefaultHasher::new();
        for &handle in &self.heap[self.fleet()] {
            let ship = &self.heap[handle];
            let wake = &self.heap[ship.wake.unwrap_or_default()];
            (handle, bytemuck::bytes_of(ship), wake).hash(&mut digest);
        }
        let World { frame, sunk, .. } = self.heap[self.world];
        format!(
            "frame {frame}, {sunk} ships sunk, digest {:016x}",
            digest.finish()
        )
    }
}

fn true_input(frame: u32) -> i32 {
    1 + (frame / 4 % 3) as i32
}

fn resume(file: File) -> Result<String> {
    let mut game = Game::load(file)?;
    game.advance_to(LAST_FRAME)?;
    Ok(game.summary())
}

fn main() -> Result<()> {
    if let Some(path) = std::env::args_os().nth(1) {
        println!("{}", resume(File::open(path)?)?);
        return Ok(());
    }

    let mut peer = Game::new()?;
    peer.advance_to(SAVED_AT)?;
    println!("the other player has     {}", peer.summary());

    // A game keeps a ring of these, and fills one in each frame.
    let mut snapshot = Snapshot::new();
    let mut game = Game::new()?;
    game.advance_to(SAVED_AT - ROLLBACK_FRAMES)?;
    game.heap.snapshot(&mut snapshot)?;
    (0..ROLLBACK_FRAMES).try_for_each(|_| game.advance(9))?;
    println!("a wrong guess gave       {}", game.summary());
    assert_ne!(game.summary(), peer.summary());

    game.heap.rewind(&snapshot)?;
    game.advance_to(SAVED_AT)?;
    println!("rolled back and replayed {}", game.summary());
    assert_eq!(game.summary(), peer.summary());

    let file = tempfile::NamedTempFile::new()?;
    game.heap.save(&file)?;
    println!(
        "saved {} blocks in {} bytes",
        game.heap.len(),
        file.as_file().metadata()?.len()
    );
    let child = Command::new(std::env::current_exe()?)
        .arg(file.path())
        .output()?;
    let (there, here) = (String::from_utf8(child.stdout)?, resume(file.reopen()?)?);
    println!("a new process reached    {}", there.trim_end());
    println!("and this one reached     {here}");
    assert_eq!(there.trim_end(), here);
    Ok(())
}
