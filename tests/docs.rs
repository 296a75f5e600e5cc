//! The manual's links, and its count of Bitcoin Core's tests. This reads the files and runs no node.

use std::fs;
use std::path::{Path, PathBuf};

/// The lines of a Markdown page that are outside fenced code.
fn prose(page: &str) -> impl Iterator<Item = &str> {
    let mut is_code = false;
    page.lines().filter(move |line| {
        let is_fence = line.trim_start().starts_with("```");
        is_code ^= is_fence;
        !is_code && !is_fence
    })
}

/// The targets of a page's inline links and images, other than those on the web.
fn links(page: &str) -> Vec<&str> {
    let outside_code = prose(page).flat_map(|line| line.split('`').step_by(2));
    let targets = outside_code.flat_map(|text| text.split("](").skip(1));
    targets
        .filter_map(|rest| rest.split([')', ' ']).next())
        .filter(|target| !target.contains("://"))
        .collect()
}

/// The anchor that GitHub gives to each heading of a page. It numbers those that repeat.
fn anchors(page: &str) -> Vec<String> {
    let mut anchors = Vec::new();
    for line in prose(page).filter(|line| line.starts_with('#')) {
        let mut name = line.trim_start_matches('#').trim().to_lowercase();
        name.retain(|c| c.is_alphanumeric() || " -_".contains(c));
        let name = name.replace(' ', "-");
        let numbered = (1..).map(|number| format!("{name}-{number}"));
        let mut candidates = [name.clone()].into_iter().chain(numbered);
        let free = candidates.find(|candidate| !anchors.contains(candidate));
        anchors.extend(free);
    }
    anchors
}

/// Whether `link`, on the page at `from`, leads to a file, and to a heading if it names one.
fn resolves(from: &Path, link: &str) -> bool {
    let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
    let target = match file {
        "" => from.to_owned(),
        file => from.with_file_name(file),
    };
    let has_anchor = |page: String| anchors(&page).iter().any(|name| name == anchor);
    match anchor {
        "" => target.exists(),
        _ => fs::read_to_string(target).is_ok_and(has_anchor),
    }
}

fn pages_in(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let entries = fs::read_dir(directory).unwrap();
    let paths = entries.map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension() == Some("md".as_ref()))
}

#[test]
fn every_link_in_the_manual_resolves() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut broken = Vec::new();
    for path in pages_in(root).chain(pages_in(&root.join("docs"))) {
        let page = fs::read_to_string(&path).unwrap();
        let name = path.strip_prefix(root).unwrap().display();
        for link in links(&page) {
            if !resolves(&path, link) {
                broken.push(format!("{name}: {link}"));
            }
        }
    }
    assert!(broken.is_empty(), "broken links:\n{}", broken.join("\n"));
}

#[test]
fn a_missing_file_or_heading_is_found() {
    let page = "# The `fund` command\n\
                ## Files\n\
                ## Files\n\
                [a](#the-fund-command) [`b`](a.md#files-1) ![c](a.md) [d](https://example.org/)\n\
                [e](b.md) [f](#files-2) [g](a.md#comment) `[h](code)`\n\
                ```sh\n\
                # comment [i](code)\n\
                ```\n";
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("a.md");
    fs::write(&path, page).unwrap();

    let (sound, broken): (Vec<_>, Vec<_>) = links(page)
        .into_iter()
        .partition(|link| resolves(&path, link));
    assert_eq!(sound, ["#the-fund-command", "a.md#files-1", "a.md"]);
    assert_eq!(broken, ["b.md", "#files-2", "a.md#comment"]);
}

#[test]
fn the_readme_counts_cores_tests_as_their_list_does() {
    let lines = include_str!("core/scripts.txt").lines();
    let statuses = (lines.filter(|line| !line.starts_with('#')))
        .filter_map(|line| line.split_whitespace().nth(1));
    let count = |wanted| statuses.clone().filter(|it| *it == wanted).count();
    let passing = count("pass");
    let claim = format!("passes {passing} of the {}", passing + count("fail"));
    assert!(include_str!("../README.md").contains(&claim), "{claim}");
}
