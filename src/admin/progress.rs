//! The progress bar of a full copy. It shows only on a terminal.

use std::convert::Infallible;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tokio::sync::{oneshot, watch};

use crate::replica::Health;

pub struct CopyBar(ProgressBar);

impl CopyBar {
    pub fn new() -> Self {
        let style = ProgressStyle::with_template("{msg:12} {wide_bar} {human_pos}/{human_len} rows, {elapsed}");
        Self(
            ProgressBar::new(1).with_style(style.expect("the template is valid")).with_finish(ProgressFinish::AndClear),
        )
    }

    /// Shows what a node in this process reports, from when it hands over its health.
    pub async fn follow(&self, health: oneshot::Receiver<watch::Receiver<Health>>) -> Infallible {
        if let Ok(mut health) = health.await {
            while health.changed().await.is_ok() {
                self.show(&health.borrow());
            }
        }
        std::future::pending().await
    }

    pub fn show(&self, health: &Health) {
        match *health {
            Health::Copying { rows, total_rows } => {
                self.0.set_message(if total_rows == 0 { "preparing" } else { "copying" });
                self.0.set_length(total_rows.max(1));
                self.0.set_position(rows);
            }
            _ => self.0.set_message("catching up"),
        }
    }
}
