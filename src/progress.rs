//! Shows on standard error how far a long command has got: as a bar on a terminal, and elsewhere in a line now and then.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

const LINE_EVERY: Duration = Duration::from_secs(2);

pub struct Progress {
    bar: ProgressBar,
    /// None if it shows nothing.
    next_line_at: Mutex<Option<Instant>>,
}

impl Progress {
    pub fn new() -> Self {
        let style = ProgressStyle::with_template("{msg} {wide_bar} {human_pos}/{human_len}, {elapsed}");
        let bar = ProgressBar::new(1).with_style(style.expect("the template is valid"));
        let next_line_at = bar.is_hidden().then(|| Instant::now() + LINE_EVERY).into();
        Self { bar: bar.with_finish(ProgressFinish::AndClear), next_line_at }
    }

    pub fn hidden() -> Self {
        Self { bar: ProgressBar::hidden(), next_line_at: None.into() }
    }

    /// `what` says what is being counted, as in "copying rows".
    pub fn show(&self, what: &str, done: u64, total: u64) {
        self.bar.set_message(what.to_owned());
        self.bar.set_length(total.max(1));
        self.bar.set_position(done);
        let mut next_line_at = self.next_line_at.lock().expect("a panic ends the process");
        if next_line_at.is_some_and(|due| due <= Instant::now()) {
            *next_line_at = Some(Instant::now() + LINE_EVERY);
            eprintln!("{what}: {done} of {total}");
        }
    }
}
