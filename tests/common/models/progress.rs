//! Checks that work gets done, whatever the user does between ticks short of changing the blocks.

use std::alloc::Layout;

use reloc_heap::{Budget, Error, Goal, Handle, Heap, Obstacle, Report, Status};

use super::subject::{Block, Subject};
use crate::common::{layout, pattern};

/// All the ticks of a scene may copy this many times the live bytes.
const COPIES_ALLOWED: usize = 5;

#[derive(Clone, Copy, Debug)]
enum Action {
    Read,
    /// Holds the block for a moment,
    Hold,
    /// or across the next tick.
    HoldThroughTick,
    Trim,
    Stats,
    AskForTooMuch,
}

/// An action that is repeated in every `period`th frame.
#[derive(Clone, Copy, Debug)]
struct Habit {
    action: Action,
    block: usize,
    period: usize,
}

#[derive(Clone, Copy, Debug)]
struct Plan {
    size: usize,
    align: usize,
    is_plain: bool,
    is_freed: bool,
    is_pinned: bool,
}

/// A fragmented heap, and what its user does each frame.
#[derive(Clone, Debug)]
pub struct Scene {
    pub is_elastic: bool,
    plans: Vec<Plan>,
    habits: Vec<Habit>,
    goal: Goal,
    tick_bytes: usize,
    alloc_budget: Budget,
    /// The request to fit, in percent of the free bytes.
    request_percent: usize,
}

impl Scene {
    pub fn from_seed(seed: u64, is_elastic: bool) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        // Many blocks make the planner's walks outlast a tick.
        let (count, unit) = match random.u8(..4) {
            0 => (random.usize(1000..3000), 64),
            _ => (random.usize(4..40), 1024),
        };
        let unit = if is_elastic { 8 * unit } else { unit };
        let [has_pins, has_aligns, has_cells] = [(); 3].map(|()| random.u8(..3) == 0);
        let mut plan = |_| Plan {
            size: (unit * random.usize(1..=16)) >> random.u8(..3),
            align: 16 << (usize::from(has_aligns && random.u8(..4) == 0) * 6),
            is_plain: !has_cells || random.bool(),
            is_freed: random.u8(..5) < 2,
            is_pinned: has_pins && random.usize(..count.min(200)) < 2,
        };
        let plans = (0..count).map(&mut plan).collect();
        let actions = [
            Action::Read,
            Action::Hold,
            Action::HoldThroughTick,
            Action::Trim,
            Action::Stats,
            Action::AskForTooMuch,
        ];
        let habits = (0..random.usize(..8)).map(|_| Habit {
            action: actions[random.usize(..actions.len())],
            block: random.usize(..),
            period: [1, 1, 2, 3, 7][random.usize(..5)],
        });
        let habits = habits.collect();
        let tick_bytes = unit << random.u8(1..6);
        let alloc_bytes = [0, 0, tick_bytes / 2, tick_bytes][random.usize(..4)];
        Self {
            is_elastic,
            plans,
            habits,
            goal: [Goal::Packed, Goal::Headroom][random.usize(..2)],
            tick_bytes,
            alloc_budget: Budget::bytes(alloc_bytes),
            request_percent: random.usize(30..=130).min(100),
        }
    }

    fn live_plans(&self) -> impl Iterator<Item = (u64, &Plan)> {
        (0..).zip(&self.plans).filter(|(_, plan)| !plan.is_freed)
    }

    fn live_bytes(&self) -> usize {
        self.live_plans().map(|(_, plan)| plan.size).sum()
    }

    /// The ticks for all the copies that are allowed, and for the planner's walks and waits.
    fn frames_allowed(&self) -> usize {
        2 * COPIES_ALLOWED * self.live_bytes() / self.tick_bytes + 300
    }

    fn has_aligns(&self) -> bool {
        self.plans.iter().any(|plan| plan.align > 16)
    }

    fn build(&self) -> (Heap, Vec<Block>) {
        let builder = match self.is_elastic {
            true => Heap::elastic().max_blocks(4000),
            false => {
                let end = |end: usize, plan: &Plan| end.next_multiple_of(plan.align) + plan.size;
                Heap::builder(self.plans.iter().fold(0, end)).max_blocks(4000)
            }
        };
        let builder = builder.goal(self.goal).alloc_budget(self.alloc_budget);
        let mut heap = builder.build().unwrap();
        let mut add = |(seed, plan): (u64, &Plan)| {
            let contents = pattern(seed, plan.size);
            if plan.is_plain || plan.align > 16 {
                let handle = heap.alloc(layout(plan.size, plan.align)).unwrap();
                heap[handle].copy_from_slice(&contents);
                Block::Plain(handle)
            } else {
                Block::Cells(
                    heap.insert_iter(contents.into_iter().map(Into::into))
                        .unwrap(),
                )
            }
        };
        let mut blocks: Vec<_> = (0..).zip(&self.plans).map(&mut add).collect();
        let mut plans = self.plans.iter();
        blocks.retain(|block| !plans.next().unwrap().is_freed || block.free(&mut heap).is_err());
        (heap, blocks)
    }
}

struct Run<'a, S: Subject> {
    scene: &'a Scene,
    subject: S,
    blocks: Vec<Block>,
    pinned: Vec<Block>,
    habits: Vec<Habit>,
    tick_bytes: usize,
    frame: usize,
}

impl<'a, S: Subject> Run<'a, S> {
    fn new(scene: &'a Scene) -> Self {
        let (heap, blocks) = scene.build();
        let mut subject = S::of(heap);
        let pinned = blocks.iter().zip(scene.live_plans());
        let pinned = pinned.filter_map(|(&block, (_, plan))| plan.is_pinned.then_some(block));
        let pinned: Vec<_> = pinned.collect();
        pinned.iter().for_each(|&block| subject.hold(block));
        Self {
            scene,
            subject,
            habits: (scene.habits.iter().copied().filter(|_| !blocks.is_empty())).collect(),
            blocks,
            pinned,
            tick_bytes: scene.tick_bytes,
            frame: 0,
        }
    }

    fn request(&self) -> Layout {
        let freed = self.scene.plans.iter().filter(|plan| plan.is_freed);
        let free_bytes: usize = freed.map(|plan| plan.size).sum();
        layout(free_bytes * self.scene.request_percent / 100, 16)
    }

    fn frame(&mut self) -> Report {
        self.frame += 1;
        let mut held = Vec::new();
        for habit in (self.habits.iter()).filter(|habit| self.frame.is_multiple_of(habit.period)) {
            let block = self.blocks[habit.block % self.blocks.len()];
            match habit.action {
                Action::Read => self.subject.glance(block),
                Action::Hold => {
                    self.subject.hold(block);
                    self.subject.release(block);
                }
                Action::HoldThroughTick => {
                    self.subject.hold(block);
                    held.push(block);
                }
                Action::Trim => self.subject.trim(),
                Action::Stats => _ = self.subject.stats(),
                Action::AskForTooMuch => {
                    _ = self
                        .subject
                        .alloc(layout(Heap::MAX_CAPACITY + 16, 16))
                        .unwrap_err()
                }
            }
        }
        let report = self.subject.defrag(Budget::bytes(self.tick_bytes));
        assert_eq!(report.obstacle.is_some(), report.status == Status::Blocked);
        held.into_iter()
            .for_each(|block| self.subject.release(block));
        report
    }

    fn settle(&mut self) -> Report {
        let mut reports = (0..self.scene.frames_allowed()).map(|_| self.frame());
        let report = reports.find(|report| report.status != Status::InProgress);
        report.expect("the ticks never settle")
    }

    /// Asks in every `period`th frame.
    fn fit(&mut self, period: usize, frames: usize) -> Result<Handle<[u8]>, Error> {
        for _ in 0..frames.div_ceil(period) {
            if let Ok(handle) = self.subject.alloc(self.request()) {
                return Ok(handle);
            }
            (0..period).for_each(|_| _ = self.frame());
        }
        self.subject.alloc(self.request())
    }

    /// Does what the obstacle calls for. Returns `false` if that is nothing that a user could do.
    fn follow(&mut self, obstacle: Obstacle) -> bool {
        match obstacle {
            Obstacle::Budget { least_bytes, .. } => {
                assert!(least_bytes > self.tick_bytes, "{obstacle:?}");
                let is_that_long = |(_, plan): (_, &Plan)| plan.size == least_bytes;
                assert!(self.scene.live_plans().any(is_that_long), "{obstacle:?}");
                self.tick_bytes = least_bytes;
            }
            Obstacle::Pin { handle_bits, .. } => {
                let pin = (self.pinned.iter()).position(|block| block.to_bits() == handle_bits);
                let block = self.pinned.remove(pin.expect("it names no pinned block"));
                self.subject.release(block);
            }
            _ => {
                assert!(self.scene.has_aligns(), "{obstacle:?}");
                return false;
            }
        }
        true
    }

    fn stop_holding(&mut self) {
        (self.habits).retain(|habit| !matches!(habit.action, Action::HoldThroughTick));
    }

    fn assert_copied_little(&mut self) {
        let copied = self.subject.stats().bytes_moved as usize;
        let live = self.scene.live_bytes();
        assert!(copied <= COPIES_ALLOWED * live, "{copied} for {live}");
    }

    fn verify(mut self) {
        for (&block, (seed, plan)) in self.blocks.iter().zip(self.scene.live_plans()) {
            assert!(self.subject.contents(block) == pattern(seed, plan.size));
        }
        self.subject.check();
    }
}

/// The ticks come to an end, and stay there, with little copied.
pub fn ticks_settle<S: Subject>(scene: &Scene) {
    let mut run = Run::<S>::new(scene);
    run.settle();
    (0..scene.frames_allowed()).for_each(|_| _ = run.frame());
    run.settle();
    run.assert_copied_little();
    run.verify();
}

/// Returns whether the request fits.
pub fn asking_often_does_no_harm<S: Subject>(scene: &Scene) -> bool {
    let frames = scene.frames_allowed();
    let fits_if_rare = Run::<S>::new(scene).fit(frames, frames).is_ok();
    let mut run = Run::<S>::new(scene);
    let outcome = run.fit(1, frames);
    assert!(outcome.is_ok() || !fits_if_rare, "{outcome:?}");
    run.assert_copied_little();
    run.verify();
    outcome.is_ok()
}

/// Doing what each report says ends in `Done`. Returns how many steps that took.
pub fn reports_lead_to_the_goal<S: Subject>(scene: &Scene) -> usize {
    let mut run = Run::<S>::new(scene);
    run.stop_holding();
    let mut steps = 0;
    while (run.settle().obstacle).is_some_and(|obstacle| run.follow(obstacle)) {
        steps += 1;
    }
    run.verify();
    steps
}

/// Doing what each error says ends with the request in place. Returns how many steps that took.
pub fn errors_lead_to_a_fit<S: Subject>(scene: &Scene) -> usize {
    let mut run = Run::<S>::new(scene);
    run.stop_holding();
    let mut steps = 0;
    while let Err(error) = run.fit(1, scene.frames_allowed()) {
        let Error::Fragmented { obstacle, .. } = error else {
            panic!("{error}")
        };
        if !run.follow(obstacle.expect("more ticks do not help")) {
            break;
        }
        steps += 1;
    }
    run.verify();
    steps
}

/// With nothing held and only plain data, no block is too long for an elastic heap's ticks.
pub fn length_never_blocks<S: Subject>(scene: &Scene) {
    let mut scene = scene.clone();
    for plan in &mut scene.plans {
        (plan.is_plain, plan.is_pinned) = (true, false);
    }
    (scene.habits).retain(|habit| !matches!(habit.action, Action::Hold | Action::HoldThroughTick));
    let mut run = Run::<S>::new(&scene);
    for _ in 0..scene.frames_allowed() {
        assert_eq!(run.frame().obstacle, None);
    }
    assert_eq!(run.frame().status, Status::Done);
}
