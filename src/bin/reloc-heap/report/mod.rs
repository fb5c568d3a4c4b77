//! Draws a run, with and without moves, as one file that needs nothing else.

pub mod destination;
mod history;
mod map;
mod picture;

use html_escape::encode_text;

use crate::arena::dry::Dry;
use crate::arena::interface::Arena;
use crate::failure::Failure;
use crate::output::text::{describe, figures};
use crate::replay::Outcome;
use crate::settings::Settings;
use crate::terminal::printable;
use crate::workload::Workload;
use destination::{Destination, Form};
use history::History;

/// Returns the outcome of the run with moves, which takes place in `arena`.
pub fn replay_into(
    destination: Destination,
    arena: impl Arena,
    workload: &Workload,
    settings: Settings,
) -> Result<Outcome, Failure> {
    let no_moves = settings.without_moves();
    let still = History::of(Dry::new(workload, no_moves)?, workload, no_moves);
    let moving = History::of(arena, workload, settings);
    let picture = || picture::draw(workload, [&still, &moving]);
    let bytes = match destination.form {
        Form::Page => page(workload, &picture()?, [&still.outcome, &moving.outcome]).into(),
        Form::Svg => picture()?.into(),
        Form::Png => map::side_by_side([&still, &moving].map(History::marked_maps))?,
    };
    destination.write(&bytes)?;
    Ok(moving.outcome)
}

fn page(workload: &Workload, picture: &str, outcomes: [&Outcome; 2]) -> String {
    let [still, moving] = outcomes.map(|outcome| figures(workload, outcome));
    let rows: String = (still.iter().zip(&moving))
        .filter(|((label, _), _)| *label != "contents")
        .map(|((label, still), (_, moving))| {
            let (still, moving) = (encode_text(still), encode_text(moving));
            format!("<tr><th scope=\"row\">{label}<td>{still}<td>{moving}\n")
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
