//! Why a trace could not be read, and where.

use std::{fmt, io};

/// A place in a trace, after decompression.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Position {
    /// Counted from 1.
    Line(u64),
    /// An event of a binary trace, counted from 1, and where it starts.
    Record { number: u64, byte: u64 },
    /// Counted from 0.
    Byte(u64),
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Line(line) => write!(f, "line {line}"),
            Self::Record { number, byte } => write!(f, "record {number} (byte {byte})"),
            Self::Byte(byte) => write!(f, "byte {byte}"),
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{position}: {problem}")]
pub struct TraceError {
    pub position: Position,
    pub problem: Problem,
}

/// Each message names the cause and the fix. Text quoted from the trace is escaped already.
#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error("{0}")]
    Io(io::Error),
    #[error("the file is cut off: {0}. Copy or write it again")]
    CutOff(String),
    #[error("the file is damaged: {0}. Copy or write it again")]
    Damaged(String),
    #[error("this is {0}")]
    Unsupported(&'static str),
    #[error("cannot read {text}: {reason}")]
    BadLine { text: String, reason: String },
    #[error("{0}")]
    OverLimit(String),
    #[error("this recording has format version {0}, which this atomsan cannot read. Upgrade it")]
    UnknownVersion(u32),
    /// No fault of the trace's: the visitor has seen enough.
    #[error("reading was stopped")]
    Stopped,
}

impl Problem {
    pub(super) fn at(self, position: Position) -> TraceError {
        TraceError {
            position,
            problem: self,
        }
    }

    #[cold]
    pub(super) fn bad_line(line: &[u8], reason: impl Into<String>) -> Self {
        Self::BadLine {
            text: quoted(line),
            reason: reason.into(),
        }
    }
}

/// Files never give these kinds of error, so they come from a decompressor.
impl From<io::Error> for Problem {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::CutOff("its compressed data ends early".into()),
            io::ErrorKind::InvalidData | io::ErrorKind::InvalidInput => {
                Self::Damaged(error.to_string())
            }
            _ => Self::Io(error),
        }
    }
}

/// The start of `text` in quotes, safe to show in a terminal.
pub(super) fn quoted(text: &[u8]) -> String {
    const SHOWN_BYTES: usize = 80;
    let start = String::from_utf8_lossy(&text[..text.len().min(SHOWN_BYTES)]);
    let rest = if text.len() > SHOWN_BYTES { "..." } else { "" };
    format!("{start:?}{rest}")
}
