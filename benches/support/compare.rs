//! Times several ways of doing one job with criterion, and prints them as ratios.

use std::time::{Duration, Instant};

use criterion::Criterion;

/// How many of a case's last samples give its median. The earlier ones are the warm-up.
const SAMPLES: usize = 20;

pub struct Comparison {
    criterion: Criterion,
    /// Each job with its cases, and each case with its median in nanoseconds.
    jobs: Vec<(String, Vec<(String, f64)>)>,
}

impl Comparison {
    pub fn from_args() -> Self {
        let criterion = Criterion::default()
            .sample_size(SAMPLES)
            .warm_up_time(Duration::from_millis(300))
            .measurement_time(Duration::from_secs(1))
            .configure_from_args();
        Self {
            criterion,
            jobs: Vec::new(),
        }
    }

    /// `prepare` runs only if the case is wanted. It returns what times so many iterations.
    pub fn case<R: FnMut(u64) -> Duration>(
        &mut self,
        job: &str,
        way: &str,
        prepare: impl Fn() -> R,
    ) {
        let (mut run, mut samples) = (None, Vec::new());
        self.criterion
            .bench_function(&format!("{job}/{way}"), |bencher| {
                let run = run.get_or_insert_with(&prepare);
                bencher.iter_custom(|iterations| {
                    let time = run(iterations);
                    samples.push(time.as_nanos() as f64 / iterations as f64);
                    time
                });
            });
        if let Some(measured) = samples.rchunks_mut(SAMPLES).next() {
            measured.sort_by(f64::total_cmp);
            if self.jobs.last().is_none_or(|(last, _)| last != job) {
                self.jobs.push((job.into(), Vec::new()));
            }
            let (_, cases) = self.jobs.last_mut().expect("the job is listed");
            cases.push((way.into(), measured[measured.len() / 2]));
        }
    }

    pub fn print(self) {
        println!("\nMedians, and in brackets each over the first of its row:");
        for (job, cases) in &self.jobs {
            let cell = |(way, nanos): &(String, f64)| {
                format!("{way} {nanos:.1} ns ({:.2})", nanos / cases[0].1)
            };
            println!(
                "{job}: {}",
                cases.iter().map(cell).collect::<Vec<_>>().join(", ")
            );
        }
    }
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
