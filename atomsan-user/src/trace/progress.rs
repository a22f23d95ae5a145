//! A progress bar that appears only once a trace has proved long, and only on a terminal.

use std::fs::File;
use std::io::{self, Read};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

const DELAY: Duration = Duration::from_millis(400);
const FOR_FILES: &str = "checking {wide_bar} {bytes}/{total_bytes}, {eta} left";
const FOR_PIPES: &str = "checking: {bytes} read, {bytes_per_sec}";

/// Counts the bytes read from a file, before any decompression.
pub struct Progress {
    file: File,
    bar: ProgressBar,
    hidden_until: Option<Instant>,
}

impl Progress {
    pub fn new(file: File) -> Self {
        let size = file
            .metadata()
            .ok()
            .filter(|it| it.is_file())
            .map(|it| it.len());
        let template = if size.is_some() { FOR_FILES } else { FOR_PIPES };
        let style = ProgressStyle::with_template(template).expect("a fixed template");
        let bar = ProgressBar::with_draw_target(size, ProgressDrawTarget::hidden());
        Self {
            file,
            bar: bar.with_style(style),
            hidden_until: Some(Instant::now() + DELAY),
        }
    }

    pub fn bar(&self) -> ProgressBar {
        self.bar.clone()
    }
}

impl Read for Progress {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.file.read(buffer)?;
        if self
            .hidden_until
            .take_if(|time| *time <= Instant::now())
            .is_some()
        {
            // This target draws nothing unless standard error is a terminal.
            self.bar.set_draw_target(ProgressDrawTarget::stderr());
        }
        self.bar.inc(len as u64);
        Ok(len)
    }
}
