//! An experiment's files: `results.json`, CSV, SVG plots and one self-contained page.

use std::path::{Path, PathBuf};
use std::{fs, io};

use serde::Serialize;

use super::Page;
use crate::harness::{Error, Result};

/// The `format` field of `results.json`. Within one format, fields are only ever added.
pub(crate) const FORMAT: u32 = 1;

/// The directory that receives one experiment's files.
pub(crate) struct Output {
    dir: PathBuf,
}

impl Output {
    /// Makes the directory and tries a write, so that a bad path fails before the experiment runs.
    pub(crate) fn create(dir: &Path) -> Result<Self> {
        fs::create_dir_all(dir)
            .and_then(|()| tempfile::tempfile_in(dir))
            .map_err(Error::file("write the report into", dir))?;
        Ok(Self { dir: dir.into() })
    }

    pub(crate) fn json(&self, results: &impl Serialize) -> Result<()> {
        self.write("results.json", || {
            Ok(serde_json::to_string_pretty(results)? + "\n")
        })
    }

    /// Writes `name.csv`, with the rows' field names as its first line.
    pub(crate) fn csv<R: Serialize>(
        &self,
        name: &str,
        rows: impl IntoIterator<Item = R>,
    ) -> Result<()> {
        self.write(&format!("{name}.csv"), || {
            let mut writer = csv::Writer::from_writer(Vec::new());
            rows.into_iter().try_for_each(|row| writer.serialize(row))?;
            writer.into_inner().map_err(|error| error.into_error())
        })
    }

    /// Writes `report.html` and each of its plots as an SVG file, and returns the summary to print.
    pub(crate) fn page(&self, page: &Page) -> Result<String> {
        for (name, svg) in page.figures() {
            self.write(&format!("{name}.svg"), || Ok(svg))?;
        }
        self.write("report.html", || Ok(page.html()))?;
        let report = self.dir.join("report.html");
        Ok(format!(
            "{}Full report: {}",
            page.summary(),
            report.display()
        ))
    }

    fn write<B: AsRef<[u8]>>(
        &self,
        name: &str,
        encode: impl FnOnce() -> io::Result<B>,
    ) -> Result<()> {
        let path = self.dir.join(name);
        encode()
            .and_then(|bytes| fs::write(&path, bytes))
            .map_err(Error::file("write", &path))
    }
}
