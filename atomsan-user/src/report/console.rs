//! Writing to a terminal, or to whatever stands in for one.

use std::borrow::Cow;
use std::io::{self, IsTerminal, Write};
use std::sync::OnceLock;

use anstream::ColorChoice;
use anstyle::{AnsiColor, Style};
use indicatif::{ProgressBar, ProgressStyle};

pub const BOLD: Style = Style::new().bold();
pub const DIM: Style = Style::new().dimmed();
pub const BAD: Style = AnsiColor::Red.on_default().bold();
pub const CAUTION: Style = AnsiColor::Yellow.on_default().bold();
pub const GOOD: Style = AnsiColor::Green.on_default().bold();

/// The first failure to write to standard output.
static STDOUT_FAILURE: OnceLock<io::Error> = OnceLock::new();

/// Fails if output was lost. It waits for the end, so that the report files are still written.
pub fn check_stdout() -> anyhow::Result<()> {
    match STDOUT_FAILURE.get() {
        Some(error) => anyhow::bail!("cannot write to standard output: {error}"),
        None => Ok(()),
    }
}

/// Makes one line of a user's text safe to print: control characters, and those that reorder
/// text, are written as escapes.
pub fn printable(text: &str) -> Cow<'_, str> {
    let acts =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    if !text.contains(acts) {
        return text.into();
    }
    let mut safe = String::new();
    for c in text.chars() {
        match c {
            '\t' => safe.push(' '),
            c if acts(c) && c.is_ascii() => safe.push_str(&format!("\\x{:02x}", c as u8)),
            c if acts(c) => safe.extend(c.escape_unicode()),
            c => safe.push(c),
        }
    }
    safe.into()
}

/// [`printable`] for a message of several lines.
pub fn printable_lines(text: &str) -> String {
    text.lines().map(printable).collect::<Vec<_>>().join("\n")
}

/// Prints why atomsan could not do its job.
pub fn print_error(error: &anyhow::Error) {
    let text = printable_lines(&format!("{error:#}"));
    Stream::Stderr.write(&format!("{BAD}error:{BAD:#} {text}\n"));
}

#[derive(Clone, Copy)]
pub enum Stream {
    Stdout,
    Stderr,
}

impl Stream {
    /// Colour reaches only a terminal. One write keeps the text whole among the program's own.
    fn write(self, styled: &str) {
        let (choice, mut stream): (_, Box<dyn Write>) = match self {
            Self::Stdout => (
                anstream::AutoStream::choice(&io::stdout()),
                Box::new(io::stdout()),
            ),
            Self::Stderr => (
                anstream::AutoStream::choice(&io::stderr()),
                Box::new(io::stderr()),
            ),
        };
        let text = match choice {
            ColorChoice::Never => anstream::adapter::strip_str(styled).to_string(),
            _ => styled.to_owned(),
        };
        let written = stream.write_all(text.as_bytes());
        // A reader that has closed its pipe, as `head` does, has all that it wants.
        if let (Self::Stdout, Err(error)) = (self, written.and_then(|()| stream.flush()))
            && error.kind() != io::ErrorKind::BrokenPipe
        {
            let _ = STDOUT_FAILURE.set(error);
        }
    }
}

/// Prints above a status line or progress bar, if there is one.
#[derive(Default)]
pub struct Console {
    bar: Option<ProgressBar>,
}

impl Console {
    pub fn print(&self, stream: Stream, styled: &str) {
        match &self.bar {
            Some(bar) if !bar.is_finished() => bar.suspend(|| stream.write(styled)),
            _ => stream.write(styled),
        }
    }

    pub fn set_bar(&mut self, bar: Option<ProgressBar>) {
        if let Some(old) = std::mem::replace(&mut self.bar, bar) {
            old.finish_and_clear();
        }
    }

    pub fn status(&mut self, line: &str) {
        if !io::stderr().is_terminal() {
            return;
        }
        let bar = self.bar.get_or_insert_with(|| {
            let style = ProgressStyle::with_template("{wide_msg}").expect("a fixed template");
            ProgressBar::no_length().with_style(style)
        });
        bar.set_message(printable(line).into_owned());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_that_acts_on_a_terminal_gets_through() {
        assert_eq!(printable("größe<T>"), "größe<T>");
        assert_eq!(printable("a\x1b[2J\r\n\x07"), r"a\x1b[2J\x0d\x0a\x07");
        assert_eq!(printable("\u{9b}31m\u{202e}"), r"\u{9b}31m\u{202e}");
    }
}
