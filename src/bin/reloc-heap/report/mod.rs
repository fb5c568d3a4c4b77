//! Draws a run, with and without moves, as one file that needs nothing else.

pub mod file;
mod map;
mod picture;
mod samples;

use html_escape::encode_text;

use crate::arena::interface::Arena;
use crate::arena::offsets::OffsetArena;
use crate::error::CommandError;
use crate::output::text::{describe, figures};
use crate::replay::RunResult;
use crate::settings::RunSettings;
use crate::terminal::printable;
use crate::workload::Workload;
use file::{ReportFile, ReportFormat};
use samples::RunSamples;

/// Returns the outcome of the run with moves, which takes place in `arena`.
pub fn replay_into(
    report_file: ReportFile,
    arena: impl Arena,
    workload: &Workload,
    settings: RunSettings,
) -> Result<RunResult, CommandError> {
    let no_moves = settings.without_moves();
    let unmoved = RunSamples::of(OffsetArena::new(workload, no_moves)?, workload, no_moves);
    let moving = RunSamples::of(arena, workload, settings);
    let picture = || picture::draw(workload, [&unmoved, &moving]);
    let bytes = match report_file.format {
        ReportFormat::Page => {
            page(workload, &picture()?, [&unmoved.outcome, &moving.outcome]).into()
        }
        ReportFormat::Svg => picture()?.into(),
        ReportFormat::Png => map::side_by_side([&unmoved, &moving].map(RunSamples::marked_maps))?,
    };
    report_file.write(&bytes)?;
    Ok(moving.outcome)
}

fn page(workload: &Workload, picture: &str, outcomes: [&RunResult; 2]) -> String {
    let [unmoved, moving] = outcomes.map(|outcome| figures(workload, outcome));
    let rows: String = (unmoved.iter().zip(&moving))
        .filter(|((label, _), _)| *label != "contents")
        .map(|((label, unmoved), (_, moving))| {
            let (unmoved, moving) = (encode_text(unmoved), encode_text(moving));
            format!("<tr><th scope=\"row\">{label}<td>{unmoved}<td>{moving}\n")
        })
        .collect();
    format!(
        include_str!("page.html"),
        name = encode_text(&printable(&workload.name)),
        description = describe(workload),
        picture = picture,
        rows = rows,
    )
}
