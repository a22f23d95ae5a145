//! How a command ended, and assertions that show all of it when they fail.

use std::fmt;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use serde_json::Value;

pub struct Outcome {
    pub command: String,
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
    /// The JSON report, if one was written.
    pub json: Option<Value>,
}

impl Outcome {
    #[track_caller]
    pub fn report(&self) -> &Value {
        self.json
            .as_ref()
            .unwrap_or_else(|| panic!("no JSON report from {self}"))
    }

    #[track_caller]
    pub fn violations(&self) -> &[Value] {
        self.report()["violations"]
            .as_array()
            .expect("a list of violations")
    }

    /// The blamed transaction of each violation that has one.
    #[track_caller]
    pub fn blamed(&self) -> Vec<&str> {
        self.violations()
            .iter()
            .filter_map(|violation| violation["blamed"].as_str())
            .collect()
    }

    #[track_caller]
    pub fn assert_code(&self, code: i32) -> &Self {
        assert_eq!(self.status.code(), Some(code), "{self}");
        self
    }

    #[track_caller]
    pub fn assert_killed_by(&self, signal: i32) -> &Self {
        assert_eq!(self.status.signal(), Some(signal), "{self}");
        self
    }

    /// Status 66, and a violation blamed on `transaction`.
    #[track_caller]
    pub fn assert_violation(&self, transaction: &str) -> &Self {
        self.assert_verdict(66, "violation");
        assert!(
            self.blamed().contains(&transaction),
            "{transaction} is not blamed by {self}"
        );
        self
    }

    /// Status 0 and the verdict `serializable`, with some events checked.
    #[track_caller]
    pub fn assert_clean(&self) -> &Self {
        self.assert_verdict(0, "serializable");
        assert_ne!(self.report()["events"], 0, "nothing was checked by {self}");
        self
    }

    /// Status 67 and the verdict `incomplete`.
    #[track_caller]
    pub fn assert_incomplete(&self) -> &Self {
        self.assert_verdict(67, "incomplete")
    }

    /// Status 2 and a message that contains `text`.
    #[track_caller]
    pub fn assert_error(&self, text: &str) -> &Self {
        self.assert_code(2).assert_says(text)
    }

    /// `text` is on standard output or standard error.
    #[track_caller]
    pub fn assert_says(&self, text: &str) -> &Self {
        assert!(self.says(text), "no {text:?} from {self}");
        self
    }

    #[track_caller]
    pub fn assert_silent_on(&self, text: &str) -> &Self {
        assert!(!self.says(text), "unexpected {text:?} from {self}");
        self
    }

    fn says(&self, text: &str) -> bool {
        self.stdout.contains(text) || self.stderr.contains(text)
    }

    #[track_caller]
    fn assert_verdict(&self, code: i32, verdict: &str) -> &Self {
        assert_eq!(
            self.assert_code(code).report()["verdict"],
            verdict,
            "{self}"
        );
        self
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self {
            command,
            status,
            stdout,
            stderr,
            ..
        } = self;
        write!(
            f,
            "{command}\n--- {status}\n--- stdout\n{stdout}--- stderr\n{stderr}"
        )
    }
}
