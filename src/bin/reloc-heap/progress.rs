//! The progress bar. Nothing is drawn unless standard error is a terminal.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// A bar that clears itself when it is dropped.
pub fn bar(job: &'static str, len: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{prefix} {bar:24} {percent:>3}% {elapsed} {msg}");
    ProgressBar::new(len)
        .with_style(style.expect("the template is well formed"))
        .with_prefix(job)
        .with_finish(ProgressFinish::AndClear)
}
