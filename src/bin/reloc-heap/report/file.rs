//! The file that a report goes to.

use std::fmt::Display;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use crate::error::CommandError;

/// Whoever names one of these expects a format that is not written here.
const OTHER_FORMATS: [&str; 16] = [
    "avif", "bmp", "csv", "eps", "gif", "gz", "jpeg", "jpg", "json", "md", "pdf", "svgz", "tif",
    "tiff", "txt", "webp",
];

#[derive(Clone, Copy)]
pub enum ReportFormat {
    Page,
    Svg,
    Png,
}

/// A file that was found writable before the long run.
pub struct ReportFile {
    path: PathBuf,
    pub format: ReportFormat,
}

impl ReportFile {
    pub fn open(path: &Path, trace: &Path) -> Result<Self, CommandError> {
        if (path.canonicalize()).is_ok_and(|path| Some(path) == trace.canonicalize().ok()) {
            return Err(cannot_write(path, "that is the trace itself"));
        }
        let extension = path.extension().unwrap_or_default().to_string_lossy();
        let format = match &*extension.to_lowercase() {
            "svg" => ReportFormat::Svg,
            "png" => ReportFormat::Png,
            other if OTHER_FORMATS.contains(&other) => {
                return Err(cannot_write(
                    path,
                    "its name must end in .html, .svg or .png",
                ));
            }
            _ => ReportFormat::Page,
        };
        // An earlier report stays until the new one is ready, and a failed run leaves no empty one.
        let tried = match File::create_new(path) {
            Ok(_) => fs::remove_file(path),
            Err(_) => File::options()
                .create(true)
                .append(true)
                .open(path)
                .map(drop),
        };
        tried.map_err(|error| cannot_write(path, error))?;
        let path = path.into();
        Ok(Self { path, format })
    }

    pub fn write(self, bytes: &[u8]) -> Result<(), CommandError> {
        fs::write(&self.path, bytes).map_err(|error| cannot_write(&self.path, error))
    }
}

fn cannot_write(path: &Path, cause: impl Display) -> CommandError {
    format!("{}: cannot write the report: {cause}", path.display()).into()
}
