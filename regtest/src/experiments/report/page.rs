//! A report as a list of parts, rendered as HTML for the browser and as Markdown for the terminal.

use super::Plot;
use crate::harness::Result;

/// Rows of text under column titles.
pub(crate) struct Table {
    titles: Vec<String>,
    rows: Vec<Vec<String>>,
}

impl Table {
    pub(crate) fn new<const N: usize>(
        titles: [&str; N],
        rows: impl IntoIterator<Item = [String; N]>,
    ) -> Self {
        Self {
            titles: titles.map(String::from).into(),
            rows: rows.into_iter().map(Vec::from).collect(),
        }
    }

    fn column(&self, index: usize) -> impl Iterator<Item = &String> {
        self.rows.iter().map(move |row| &row[index])
    }

    /// Whether every cell of a column is a short quantity, which reads best aligned right.
    fn is_numeric(&self, index: usize) -> bool {
        self.column(index).all(|cell| {
            cell.len() <= 16
                && cell.starts_with(|first: char| first.is_ascii_digit() || first == '–')
        })
    }

    fn html(&self) -> String {
        let line = |tag: &str, cells: &[String]| {
            let cells = cells.iter().enumerate().map(|(index, cell)| {
                let class = if self.is_numeric(index) {
                    " class=\"number\""
                } else {
                    ""
                };
                format!("<{tag}{class}>{}</{tag}>", inline(cell))
            });
            format!("<tr>{}</tr>\n", cells.collect::<String>())
        };
        let head = line("th", &self.titles);
        let body: String = self.rows.iter().map(|row| line("td", row)).collect();
        format!("<div class=\"wide\"><table>\n{head}{body}</table></div>")
    }

    fn markdown(&self) -> String {
        let widths: Vec<usize> = (0..self.titles.len())
            .map(|index| {
                let cells = self.column(index).chain([&self.titles[index]]);
                // One long cell may stick out, and does not widen every line.
                let lengths = cells.map(|cell| cell.chars().count());
                lengths.filter(|&length| length <= 80).fold(3, usize::max)
            })
            .collect();
        let line = |cells: &[String]| {
            let cells = cells.iter().zip(&widths);
            let cells =
                cells.map(|(cell, &width)| format!("| {:width$} ", cell.replace('|', "\\|")));
            cells.collect::<String>() + "|"
        };
        let rule: Vec<String> = widths.iter().map(|&width| "-".repeat(width)).collect();
        let lines = [&self.titles, &rule].into_iter().chain(&self.rows);
        lines.map(|row| line(row)).collect::<Vec<_>>().join("\n")
    }
}

enum Part {
    Heading(String),
    Text(String),
    Points(Vec<String>),
    Table(Table),
    Figure {
        name: &'static str,
        caption: String,
        svg: String,
    },
}

/// A report. Its text is plain, except that backticks mark code.
pub(crate) struct Page {
    title: &'static str,
    parts: Vec<Part>,
    /// How many parts the terminal shows.
    summarised: usize,
}

impl Page {
    /// Starts a page with its findings.
    pub(crate) fn new(title: &'static str, findings: Vec<String>) -> Self {
        Self {
            title,
            parts: vec![Part::Points(findings)],
            summarised: 1,
        }
    }

    pub(crate) fn heading(&mut self, text: impl Into<String>) {
        self.parts.push(Part::Heading(text.into()));
    }

    pub(crate) fn text(&mut self, text: impl Into<String>) {
        self.parts.push(Part::Text(text.into()));
    }

    pub(crate) fn points(&mut self, points: impl IntoIterator<Item = impl Into<String>>) {
        let points = points.into_iter().map(Into::into).collect();
        self.parts.push(Part::Points(points));
    }

    pub(crate) fn table(&mut self, table: Table) {
        self.parts.push(Part::Table(table));
    }

    /// Draws a plot. `name` is the stem of the SVG file that is written beside the page.
    pub(crate) fn figure(
        &mut self,
        name: &'static str,
        plot: &Plot,
        caption: impl Into<String>,
    ) -> Result<()> {
        let (svg, caption) = (plot.svg()?, caption.into());
        self.parts.push(Part::Figure { name, caption, svg });
        Ok(())
    }

    /// Puts the parts so far in the terminal's summary. Later ones are for the browser only.
    pub(crate) fn end_summary(&mut self) {
        self.summarised = self.parts.len();
    }

    pub(super) fn figures(&self) -> impl Iterator<Item = (&str, &str)> {
        self.parts.iter().filter_map(|part| match part {
            Part::Figure { name, svg, .. } => Some((*name, svg.as_str())),
            _ => None,
        })
    }

    pub(super) fn html(&self) -> String {
        let parts = self.parts.iter().map(|part| match part {
            Part::Heading(text) => format!("<h2>{}</h2>", inline(text)),
            Part::Text(text) => format!("<p>{}</p>", inline(text)),
            Part::Points(points) => {
                let items = points
                    .iter()
                    .map(|point| format!("<li>{}</li>\n", inline(point)));
                format!("<ul>\n{}</ul>", items.collect::<String>())
            }
            Part::Table(table) => table.html(),
            Part::Figure { caption, svg, .. } => format!(
                "<figure><div class=\"wide\" role=\"img\" aria-label=\"{}\">\n{svg}</div>\n\
                 <figcaption>{}</figcaption></figure>",
                escape(caption),
                inline(caption),
            ),
        });
        format!(
            "<!DOCTYPE html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <title>{title}</title>\n<style>\n{style}</style>\n</head>\n<body>\n\
             <h1>{title}</h1>\n{body}\n</body>\n</html>\n",
            title = escape(self.title),
            style = include_str!("style.css"),
            body = parts.collect::<Vec<_>>().join("\n"),
        )
    }

    pub(super) fn summary(&self) -> String {
        let parts = self.parts[..self.summarised]
            .iter()
            .filter_map(|part| match part {
                Part::Heading(text) => Some(format!("## {text}")),
                Part::Text(text) => Some(text.clone()),
                Part::Points(points) => Some(format!("- {}", points.join("\n- "))),
                Part::Table(table) => Some(table.markdown()),
                Part::Figure { .. } => None,
            });
        parts.fold(format!("# {}\n\n", self.title), |text, part| {
            text + &part + "\n\n"
        })
    }
}

fn escape(text: &str) -> String {
    let text = text.replace('&', "&amp;").replace('"', "&quot;");
    text.replace('<', "&lt;").replace('>', "&gt;")
}

/// Escapes `text`, and sets what stands between backticks as code.
fn inline(text: &str) -> String {
    let pieces = text
        .split('`')
        .enumerate()
        .map(|(index, piece)| match index % 2 {
            0 => escape(piece),
            _ => format!("<code>{}</code>", escape(piece)),
        });
    pieces.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_nodes_words_stay_text() {
        let mut page = Page::new("Title", vec!["<script>a & b</script>".into()]);
        page.table(Table::new(["Said"], [["`<img src=\"x\">`".into()]]));
        let html = page.html();
        assert!(html.contains("<li>&lt;script&gt;a &amp; b&lt;/script&gt;</li>"));
        assert!(html.contains("<code>&lt;img src=&quot;x&quot;&gt;</code>"));
    }

    #[test]
    fn the_summary_is_markdown_and_stops_where_told() {
        let mut page = Page::new("Title", vec!["One".into(), "Two".into()]);
        page.table(Table::new(
            ["Node", "Δs"],
            [["Ours".into(), "1,000".into()]],
        ));
        page.end_summary();
        page.text("Small print");
        let table = "| Node | Δs    |\n| ---- | ----- |\n| Ours | 1,000 |";
        assert_eq!(
            page.summary(),
            format!("# Title\n\n- One\n- Two\n\n{table}\n\n")
        );
        assert!(page.html().contains("Small print"));
    }
}
