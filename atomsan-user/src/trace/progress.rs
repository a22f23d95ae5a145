//! Reading a trace with a progress bar, which appears only once the trace has proved long and only
//! on a terminal, and until the user interrupts.

use std::fs::File;
use std::io::{self, Read};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use crate::process::signals;

const DELAY: Duration = Duration::from_millis(400);
/// How long to wait for an idle pipe before looking for an interrupt again.
const POLL: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 50_000_000,
};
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

    fn wait_for_input(&self) -> io::Result<()> {
        let mut input = [PollFd::new(&self.file, PollFlags::IN)];
        while matches!(poll(&mut input, Some(&POLL)), Ok(0) | Err(Errno::INTR)) {
            fail_if_interrupted()?;
        }
        Ok(())
    }
}

fn fail_if_interrupted() -> io::Result<()> {
    match signals::interrupted() {
        true => Err(io::Error::other("interrupted")),
        false => Ok(()),
    }
}

impl Read for Progress {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.wait_for_input()?;
        let len = self.file.read(buffer)?;
        // The same Ctrl-C may have ended a pipe's writer, and that is not the end of the trace.
        fail_if_interrupted()?;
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
