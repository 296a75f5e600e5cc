//! Tables and progress bars for a terminal.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// A bar that counts blocks on standard error, if that is a terminal. It clears itself on drop.
pub fn block_bar(label: String, blocks: u32) -> ProgressBar {
    let style = ProgressStyle::with_template("{prefix} [{bar:30}] block {pos}/{len} {wide_msg}")
        .expect("the template is well formed")
        .progress_chars("=> ");
    ProgressBar::new(blocks.into())
        .with_style(style)
        .with_prefix(label)
        .with_finish(ProgressFinish::AndClear)
}

/// Lines up `rows` under `heads`. A row may leave out its last cells.
pub fn table(heads: &[&str], rows: &[Vec<String>]) -> String {
    let heads = Vec::from_iter(heads.iter().map(ToString::to_string));
    let lines = || std::iter::once(&heads).chain(rows);
    let width = |column: usize| {
        let cells = lines().filter_map(|line| line.get(column));
        cells.map(|cell| cell.chars().count()).max().unwrap_or(0)
    };
    let widths = Vec::from_iter((0..heads.len()).map(width));
    let mut text = String::new();
    for line in lines() {
        let cells = line
            .iter()
            .zip(&widths)
            .map(|(cell, &width)| format!("{cell:width$}  "));
        text += String::from_iter(cells).trim_end();
        text.push('\n');
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_fit_their_widest_cell() {
        let rows = [vec!["node10".into(), "7".into()], vec!["Δ".into()]];
        assert_eq!(
            table(&["node", "height"], &rows),
            "node    height\nnode10  7\nΔ\n"
        );
    }
}
