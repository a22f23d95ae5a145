//! The file that all recorded processes share.

use std::fs::{self, File};
use std::io::{self, Seek};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::thread;
use std::time::Duration;

use anyhow::Context;
use atomsan_engine::{Event, Op};
use hashbrown::HashSet;

use super::record::{Encoder, Record};
use super::{Recorder, blocks, export};
use crate::files::{GrowingFile, give_to_invoking_user};
use crate::report::Note;

const BLOCK_BYTES: usize = 128 << 10;
/// If atomsan is killed, the events of at most this long are missing.
const FLUSH_INTERVAL: Duration = Duration::from_millis(100);

/// A handle on a recording that is being written. A failed write shows in [`Self::finish`].
#[derive(Clone)]
pub struct Recording(Arc<Mutex<Writer>>);

struct Writer {
    path: PathBuf,
    output: GrowingFile,
    format: Format,
    block: Vec<u8>,
    processes: u64,
    /// Whose records came last.
    current_process: Option<u64>,
    notes: HashSet<Note>,
    error: Option<io::Error>,
    finished: bool,
}

/// STD needs two passes, so it is made from a finished recording.
enum Format {
    Recording,
    /// Until then the file holds the recording, so that a kill leaves something to check.
    StdInPlace,
    /// A pipe or a device, which cannot be read back.
    StdStream(GrowingFile),
}

impl Recording {
    /// The extension `.std` picks STD.
    pub fn create(path: &Path) -> anyhow::Result<Self> {
        Self::start(path).with_context(|| cannot_write(path))
    }

    fn start(path: &Path) -> io::Result<Self> {
        let output = GrowingFile::create(path)?;
        let is_std = path
            .extension()
            .is_some_and(|it| it.eq_ignore_ascii_case("std"));
        let (output, format) = match (is_std, output.file().metadata()?.is_file()) {
            (false, _) => (output, Format::Recording),
            (true, true) => (output, Format::StdInPlace),
            (true, false) => (tempfile::tempfile()?.into(), Format::StdStream(output)),
        };
        blocks::write_header(&mut output.file())?;
        let writer = Arc::new(Mutex::new(Writer {
            path: path.to_owned(),
            output,
            format,
            block: Vec::new(),
            processes: 0,
            current_process: None,
            notes: HashSet::new(),
            error: None,
            finished: false,
        }));
        let weak = Arc::downgrade(&writer);
        thread::Builder::new()
            .name("recording".into())
            .spawn(move || flush_regularly(&weak))?;
        Ok(Self(writer))
    }

    /// Starts recording one more process.
    pub fn recorder(&self) -> Recorder {
        let mut writer = self.writer();
        writer.processes += 1;
        Recorder::new(self.clone(), writer.processes - 1)
    }

    /// Marks the recording as whole. Whatever is recorded later is dropped.
    pub fn finish(&self) -> anyhow::Result<()> {
        let mut writer = self.writer();
        let result = writer.finish();
        result.with_context(|| cannot_write(&writer.path))
    }

    /// Writes out now what would otherwise wait for the timer.
    pub fn flush(&self) {
        self.writer().flush();
    }

    pub(super) fn append(&self, process: u64, record: &Record) {
        let mut writer = self.writer();
        if writer.current_process.replace(process) != Some(process) {
            writer.push(&Record::Process(process));
        }
        writer.push(record);
    }

    /// Stores a note, the first time that it is made.
    pub fn note(&self, note: Note) {
        let mut writer = self.writer();
        if writer.notes.insert(note.clone()) {
            writer.push(&Record::Note(note));
        }
    }

    fn writer(&self) -> MutexGuard<'_, Writer> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write the recording {}", path.display())
}

fn flush_regularly(writer: &Weak<Mutex<Writer>>) {
    loop {
        thread::sleep(FLUSH_INTERVAL);
        let Some(writer) = writer.upgrade() else {
            return;
        };
        Recording(writer).flush();
    }
}

impl Writer {
    fn push(&mut self, record: &Record) {
        // Until a transaction begins, the command may yet fail because its patterns match nothing.
        if let Record::Event(Event {
            op: Op::Begin(_), ..
        })
        | Record::Finished = record
            && self.error.is_none()
        {
            self.error = self.output.commit().err();
        }
        Encoder(&mut self.block).record(record);
        if self.block.len() >= BLOCK_BYTES {
            self.flush();
        }
    }

    fn flush(&mut self) {
        if !self.block.is_empty() && !self.finished && self.error.is_none() {
            self.error = blocks::write_block(&mut self.output.file(), &self.block).err();
        }
        self.block.clear();
    }

    fn finish(&mut self) -> anyhow::Result<()> {
        if self.finished {
            return Ok(());
        }
        self.push(&Record::Finished);
        self.flush();
        self.finished = true;
        if let Some(error) = self.error.take() {
            return Err(error.into());
        }
        match &self.format {
            Format::Recording => Ok(()),
            Format::StdInPlace => self.replace_with_std(),
            Format::StdStream(stream) => {
                self.output.file().rewind()?;
                export::write_std(self.output.file(), stream.file())
            }
        }
    }

    /// By renaming, because half of an STD file would pass for a whole one.
    fn replace_with_std(&self) -> anyhow::Result<()> {
        let path = fs::canonicalize(&self.path)?;
        let recording = File::open(&path)?;
        let (ours, found) = (self.output.file().metadata()?, recording.metadata()?);
        let is_ours = (ours.dev(), ours.ino()) == (found.dev(), found.ino());
        anyhow::ensure!(is_ours, "another file has taken its place");
        let text = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(&path))?;
        export::write_std(&recording, text.as_file())?;
        text.as_file().set_permissions(ours.permissions())?;
        give_to_invoking_user(text.as_file());
        text.persist(path)?;
        Ok(())
    }
}
