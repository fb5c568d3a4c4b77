//! Draws two runs side by side, as SVG. No text of the user goes in it.

use super::map::{self, BLOCK_COLOUR, FREE_COLOUR};
use super::samples::{PlotColumn, RunSamples, Timeline};
use crate::error::CommandError;
use crate::quantity::show_bytes;
use crate::workload::Workload;

type Pixels = f64;

const WIDTH: Pixels = 1200.0;
const HEIGHT: Pixels = 890.0;
const PLOT_WIDTH: Pixels = 500.0;
const PLOT_LEFTS: [Pixels; 2] = [80.0, 680.0];

const INK: &str = "#1c2430";
const GREY: &str = "#8791a0";
const USED: &str = "#1f3f6e";
const FREE: &str = "#d99a00";
const RANGE: &str = "#00805e";
const TICK: &str = "#6fa3dc";
const ALLOCATION: &str = "#9a4fb5";
const REFUSAL: &str = "#d92b2b";

pub fn draw(workload: &Workload, runs: [&RunSamples; 2]) -> Result<String, CommandError> {
    let mut svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {WIDTH} {HEIGHT}\" role=\"img\" \
         font-family=\"system-ui, sans-serif\" font-size=\"13\" fill=\"{INK}\">\n\
         <title>The heap over time, without and with defragmentation</title>\n\
         <rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n"
    );
    let all_columns = runs.iter().flat_map(|run| &run.columns);
    let most_moved = all_columns.map(|column| column.moved).max().unwrap_or(0);
    let budget = runs[1].outcome.settings.budget.bytes.unwrap_or(0);
    let moved_scale = most_moved.max(budget as u64).max(1024) as f64 * 1.1;
    let timeline = Timeline::of(workload);
    let titles = ["Without defragmentation", "With defragmentation"];
    for ((run, left), title) in runs.into_iter().zip(PLOT_LEFTS).zip(titles) {
        let stats = run.outcome.figures;
        let (refusals, moved) = (run.outcome.refusals, show_bytes(stats.bytes_moved));
        let plural = if refusals == 1 { "" } else { "s" };
        svg += &format!(
            "<text x=\"{left}\" y=\"24\" font-size=\"17\"><tspan font-weight=\"bold\">{title}:</tspan> \
             {refusals} refusal{plural}, {moved} moved</text>\n"
        );
        let plot = |top, height, most_bytes: f64| Plot {
            left,
            top,
            height,
            most_bytes: most_bytes.max(1.0),
            timeline,
            columns: &run.columns,
        };
        let capacity = stats.capacity as f64;
        svg += &addresses(&plot(72.0, map::ROWS as Pixels, capacity), run)?;
        svg += &fullness(&plot(500.0, 170.0, capacity), stats.capacity as u64);
        svg += &moves(&plot(738.0, 105.0, moved_scale), run);
    }
    Ok(svg + "</svg>\n")
}

fn addresses(plot: &Plot<'_>, run: &RunSamples) -> Result<String, CommandError> {
    let Plot {
        left, top, height, ..
    } = *plot;
    let colour = |[red, green, blue]: [u8; 3]| format!("rgb({red},{green},{blue})");
    let mut svg = String::new();
    if !run.maps.is_empty() {
        svg += &format!(
            "<image x=\"{left}\" y=\"{top}\" width=\"{PLOT_WIDTH}\" height=\"{height}\" \
             preserveAspectRatio=\"none\" style=\"image-rendering:pixelated\" href=\"{}\"/>\n",
            map::image_url(&run.maps)?
        );
    }
    let refused = plot.columns.iter().enumerate();
    for (index, column) in refused.filter(|(_, column)| column.refusals > 0) {
        let x = plot.x(index as f64 + 0.5);
        svg += &format!(
            "<path d=\"M{x:.1} {top}l-3.5 -10h7z\" fill=\"{REFUSAL}\"><title>{} refused</title></path>\n",
            column.refusals
        );
    }
    let (block, free) = (colour(BLOCK_COLOUR), colour(FREE_COLOUR));
    let legend = [
        ("■ blocks", &*block),
        ("■ free", &*free),
        ("▼ refusal", REFUSAL),
    ];
    Ok(svg + &plot.axes("address") + &plot.legend(&legend, top - 20.0))
}

fn fullness(plot: &Plot<'_>, capacity: u64) -> String {
    let legend = [
        ("━ used", USED),
        ("━ free", FREE),
        ("━ largest free range", RANGE),
    ];
    [
        plot.line(USED, |column| column.used),
        plot.line(FREE, |column| capacity - column.used),
        plot.line(RANGE, |column| column.largest_free),
        plot.axes("bytes"),
        plot.legend(&legend, plot.top - 10.0),
    ]
    .concat()
}

fn moves(plot: &Plot<'_>, run: &RunSamples) -> String {
    let budget = run.outcome.settings.budget;
    let budget_label = format!("┅ budget: {budget}");
    let mut legend = vec![("■ by the tick", TICK), ("■ by allocations", ALLOCATION)];
    let mut svg = plot.area(ALLOCATION, |column| column.moved);
    svg += &plot.area(TICK, |column| column.moved_by_tick);
    if let Some(bytes @ 1..) = budget.bytes {
        let (left, y) = (plot.left, plot.y(bytes as u64));
        svg += &format!(
            "<path d=\"M{left} {y:.1}h{PLOT_WIDTH}\" stroke=\"{INK}\" stroke-dasharray=\"5 3\"/>\n"
        );
    }
    if !budget.is_none() {
        legend.push((&budget_label, INK));
    }
    let period = if plot.timeline.counts_frames {
        "frame"
    } else {
        "operation"
    };
    let (x, y) = (plot.left + PLOT_WIDTH / 2.0, plot.top + plot.height + 36.0);
    svg += &format!("<text x=\"{x}\" y=\"{y}\" text-anchor=\"middle\">{period}</text>\n");
    svg + &plot.axes("bytes moved") + &plot.legend(&legend, plot.top - 10.0)
}

/// Bytes against time, in one rectangle.
struct Plot<'a> {
    left: Pixels,
    top: Pixels,
    height: Pixels,
    most_bytes: f64,
    timeline: Timeline,
    columns: &'a [PlotColumn],
}

impl Plot<'_> {
    fn x(&self, columns: f64) -> Pixels {
        self.left + PLOT_WIDTH * columns / self.columns.len().max(1) as f64
    }

    fn y(&self, bytes: u64) -> Pixels {
        self.top + self.height * (1.0 - bytes as f64 / self.most_bytes)
    }

    /// A path from the bottom left corner, level across each column.
    fn steps(&self, value: impl Fn(&PlotColumn) -> u64) -> String {
        let steps = self.columns.iter().enumerate().map(|(index, column)| {
            format!(
                "V{:.1}H{:.1}",
                self.y(value(column)),
                self.x(index as f64 + 1.0)
            )
        });
        steps.collect()
    }

    fn line(&self, colour: &str, value: impl Fn(&PlotColumn) -> u64) -> String {
        let (x, y) = (self.left, self.y(self.columns.first().map_or(0, &value)));
        let steps = self.steps(value);
        format!("<path d=\"M{x} {y:.1}{steps}\" fill=\"none\" stroke=\"{colour}\"/>\n")
    }

    fn area(&self, colour: &str, value: impl Fn(&PlotColumn) -> u64) -> String {
        let (x, bottom, steps) = (self.left, self.y(0), self.steps(value));
        format!("<path d=\"M{x} {bottom}{steps}V{bottom}z\" fill=\"{colour}\"/>\n")
    }

    fn axes(&self, quantity: &str) -> String {
        let Self {
            left, top, height, ..
        } = *self;
        let (bottom, middle) = (top + height, top + height / 2.0);
        let mut svg = format!(
            "<rect x=\"{left}\" y=\"{top}\" width=\"{PLOT_WIDTH}\" height=\"{height}\" fill=\"none\" stroke=\"{GREY}\"/>\n\
             <text transform=\"translate({} {middle}) rotate(-90)\" text-anchor=\"middle\">{quantity}</text>\n",
            left - 66.0
        );
        let byte_step = ((self.most_bytes * 25.0 / height) as usize).next_power_of_two();
        for bytes in (0..=self.most_bytes as u64).step_by(byte_step) {
            let (x, y, label) = (left - 7.0, self.y(bytes), show_bytes(bytes));
            svg += &format!(
                "<path d=\"M{left} {y:.1}h-4\" stroke=\"{GREY}\"/>\
                 <text x=\"{x}\" y=\"{y:.1}\" dy=\"4\" text-anchor=\"end\" font-size=\"11\">{label}</text>\n"
            );
        }
        let periods = self.timeline.periods.max(1);
        for period in (0..=periods).step_by(round_step(periods)) {
            let x = left + PLOT_WIDTH * period as f64 / periods as f64;
            svg += &format!(
                "<path d=\"M{x:.1} {bottom}v4\" stroke=\"{GREY}\"/>\
                 <text x=\"{x:.1}\" y=\"{bottom}\" dy=\"17\" text-anchor=\"middle\" font-size=\"11\">{period}</text>\n"
            );
        }
        svg
    }

    /// Each entry is a mark, a space and a label, with the mark's colour.
    fn legend(&self, entries: &[(&str, &str)], y: Pixels) -> String {
        let spans = entries.iter().enumerate().map(|(index, (entry, colour))| {
            let (mark, label) = entry.split_once(' ').unwrap_or_default();
            let gap = if index == 0 { 0 } else { 16 };
            format!("<tspan dx=\"{gap}\" fill=\"{colour}\">{mark}</tspan> {label}")
        });
        let spans: String = spans.collect();
        format!("<text x=\"{}\" y=\"{y}\">{spans}</text>\n", self.left)
    }
}

/// 1, 2 or 5 times a power of ten, for at most seven labels.
fn round_step(periods: usize) -> usize {
    let power = 10_usize.pow((periods / 7).max(1).ilog10());
    let mut steps = [1, 2, 5].into_iter().map(|factor| factor * power);
    steps.find(|step| periods / step < 7).unwrap_or(10 * power)
}
