//! Times several ways of doing one job with criterion, and then in turns, for their ratios.
//!
//! A shared machine changes speed from one second to the next. Ways that take short turns meet the
//! same conditions, so their ratios hold where their times do not.

use std::time::{Duration, Instant};

use criterion::Criterion;

const ROUNDS: usize = 31;
const TURN: Duration = Duration::from_millis(20);

struct Way<'a> {
    name: String,
    run: Box<dyn FnMut(u64) -> Duration + 'a>,
    iterations_per_turn: u64,
}

pub struct Comparison<'a> {
    criterion: Criterion,
    job: String,
    ways: Vec<Way<'a>>,
    summary: Vec<String>,
}

impl<'a> Comparison<'a> {
    pub fn from_args() -> Self {
        let criterion = Criterion::default()
            .sample_size(10)
            .nresamples(2000)
            .warm_up_time(Duration::from_millis(100))
            .measurement_time(Duration::from_millis(300))
            .configure_from_args();
        Self {
            criterion,
            job: String::new(),
            ways: Vec::new(),
            summary: Vec::new(),
        }
    }

    /// `prepare` runs only if the case is wanted. It returns what times so many iterations.
    pub fn case<R: FnMut(u64) -> Duration + 'a>(
        &mut self,
        job: &str,
        way: &str,
        prepare: impl Fn() -> R,
    ) {
        if job != self.job {
            self.take_turns();
            self.job = job.into();
        }
        let (mut run, mut iterations_per_turn) = (None, 1);
        self.criterion
            .bench_function(&format!("{job}/{way}"), |bencher| {
                let run = run.get_or_insert_with(&prepare);
                bencher.iter_custom(|iterations| {
                    let time = run(iterations);
                    iterations_per_turn =
                        (iterations as f64 * TURN.div_duration_f64(time)).ceil() as u64;
                    time
                });
            });
        self.ways.extend(run.map(|run| Way {
            name: way.into(),
            run: Box::new(run),
            iterations_per_turn,
        }));
    }

    pub fn print(mut self) {
        self.take_turns();
        println!("\nMedians of {ROUNDS} turns, and in brackets each over the first of its row:");
        println!("{}", self.summary.join("\n"));
    }

    fn take_turns(&mut self) {
        let mut ways = std::mem::take(&mut self.ways);
        let nanos_of_turn = |way: &mut Way<'_>| {
            // The last way's data is in the caches.
            (way.run)(way.iterations_per_turn / 2);
            (way.run)(way.iterations_per_turn).as_nanos() as f64 / way.iterations_per_turn as f64
        };
        let rounds: [Vec<f64>; ROUNDS] =
            std::array::from_fn(|_| ways.iter_mut().map(nanos_of_turn).collect());
        let cells = ways.iter().enumerate().map(|(index, way)| {
            let nanos = median(rounds.each_ref().map(|round| round[index]));
            let ratio = median(rounds.each_ref().map(|round| round[index] / round[0]));
            format!("{} {nanos:.1} ns ({ratio:.2})", way.name)
        });
        let row = cells.reduce(|row, cell| format!("{row}, {cell}"));
        self.summary
            .extend(row.map(|row| format!("{}: {row}", self.job)));
    }
}

fn median(mut values: [f64; ROUNDS]) -> f64 {
    values.sort_by(f64::total_cmp);
    values[ROUNDS / 2]
}

/// Makes one iteration into what [`Comparison::case`] wants.
pub fn timed<T>(mut iteration: impl FnMut() -> T) -> impl FnMut(u64) -> Duration {
    move |iterations| {
        let start = Instant::now();
        for _ in 0..iterations {
            std::hint::black_box(iteration());
        }
        start.elapsed()
    }
}
