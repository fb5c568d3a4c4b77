//! The builder call that `size` advises.

use crate::quantity::bytes_code;
use crate::settings::RunSettings;
use crate::workload::Workload;

pub fn builder(workload: &Workload, settings: RunSettings) -> String {
    let capacity = bytes_code(settings.capacity.unwrap_or(0));
    let (name, kind) = match workload.buffer {
        Some(_) => ("space", "OffsetHeap"),
        None => ("heap", "Heap"),
    };
    let mut code = format!("let mut {name} = {kind}::builder({capacity})\n");
    if workload.buffer.is_some() {
        code += &format!("    .granule({})\n", workload.granule());
        code += &format!("    .frames_in_flight({})\n", workload.frames_in_flight());
    }
    if workload.has_disjoint_copies() {
        code += "    .disjoint_copies(true)\n";
    }
    code += &format!("    .max_blocks({})\n", workload.max_blocks());
    let budget = match (settings.budget.is_none(), workload.frames_in_flight()) {
        (true, 0) => return code + "    .build()?;",
        (true, _) => "Budget::ZERO".into(),
        (false, _) => settings.budget.code(),
    };
    let goal = settings.goal.goal();
    format!(
        "{code}    .goal(Goal::{goal:?})\n    .build()?;\n{name}.defrag({budget}); // once a frame"
    )
}
