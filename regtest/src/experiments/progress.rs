//! Progress on standard error: a bar on a terminal, and plain lines anywhere else.

use std::io::Write;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// With no terminal, this many lines cover the chain.
const LINES: u32 = 10;

pub(super) struct Progress {
    bar: ProgressBar,
    blocks: u32,
}

impl Progress {
    pub(super) fn new(blocks: u32) -> Self {
        let style =
            ProgressStyle::with_template("{elapsed_precise} {bar:30} block {pos}/{len} {wide_msg}")
                .expect("the template is well formed");
        let bar = ProgressBar::new(blocks.into())
            .with_style(style)
            .with_finish(ProgressFinish::AndClear);
        Self { bar, blocks }
    }

    pub(super) fn reach(&self, height: u32) {
        self.bar.set_position(height.into());
        self.bar.set_message("");
        if height.is_multiple_of(self.blocks.div_ceil(LINES)) {
            self.line(&format!("block {height} of {}", self.blocks));
        }
    }

    pub(super) fn note(&self, text: String) {
        self.line(&text);
        // Unlike a new message alone, this is drawn even if the bar has only just been.
        self.bar.set_message(text);
        self.bar.force_draw();
    }

    fn line(&self, text: &str) {
        if self.bar.is_hidden() {
            // A closed standard error is no reason to lose the run.
            let _ = writeln!(
                std::io::stderr(),
                "{:>5} s  {text}",
                self.bar.elapsed().as_secs()
            );
        }
    }
}
