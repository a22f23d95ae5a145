//! Downloading from one debuginfod server.
//!
//! curl does the transfer. It knows the system's certificates and proxies, as it does for gdb, and
//! as a process of its own it need not talk to the network with the privileges of sudo.

use std::fmt;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::process::{Command, Output, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::process::{Signal, set_parent_process_death_signal};

use crate::files::Owner;

const DEFAULT_TIMEOUT_SECONDS: i64 = 90;
/// A transfer that stays below this rate for the length of the timeout is given up.
const MIN_BYTES_PER_SECOND: u32 = 100 << 10;

/// curl's exit statuses that are about one file, and not about the server.
const HTTP_ERROR: i32 = 22;
const NO_LOCAL_FILE: i32 = 37;
const TOO_LARGE: i32 = 63;

pub struct Server {
    url: String,
    /// Cleared by a failure, so that a dead server costs one timeout and not one for each file.
    reachable: AtomicBool,
}

pub enum Failure {
    NotFound,
    Other(String),
}

impl Server {
    /// The servers in a value of `DEBUGINFOD_URLS`. After `ima:enforcing` come those whose files
    /// may be used only with a valid signature, which we cannot check.
    pub fn list(urls: &str) -> Vec<Self> {
        let (mut servers, mut needs_signature) = (Vec::new(), false);
        for word in urls.split_whitespace() {
            match word.strip_prefix("ima:") {
                Some(policy) => needs_signature = policy == "enforcing",
                None if needs_signature => {}
                None => servers.push(Self {
                    url: word.trim_end_matches('/').into(),
                    reachable: AtomicBool::new(true),
                }),
            }
        }
        servers
    }

    pub fn is_reachable(&self) -> bool {
        self.reachable.load(Relaxed)
    }

    pub fn download(&self, build_id: &str, into: &File) -> Result<(), Failure> {
        let url = format!("{}/buildid/{build_id}/debuginfo", self.url);
        let reason = match curl(&url, into) {
            Ok(output) => {
                let said = String::from_utf8_lossy(&output.stderr);
                let said = said.lines().next().map(String::from);
                let said = said.unwrap_or_else(|| format!("curl ended with {}", output.status));
                match output.status.code() {
                    Some(0) => return Ok(()),
                    Some(NO_LOCAL_FILE) => return Err(Failure::NotFound),
                    Some(HTTP_ERROR) if said.contains("404") => return Err(Failure::NotFound),
                    Some(HTTP_ERROR | TOO_LARGE) => return Err(Failure::Other(said)),
                    _ => said,
                }
            }
            Err(error) => format!("cannot run curl: {error}; install it, or unset DEBUGINFOD_URLS"),
        };
        self.reachable.store(false, Relaxed);
        Err(Failure::Other(reason))
    }
}

/// The URL without a user name and password, since messages end up in reports.
impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (scheme, rest) = self.url.split_once("://").unwrap_or(("http", &self.url));
        let authority = rest.split('/').next().unwrap_or_default();
        let host = authority.rfind('@').map_or(0, |at| at + 1);
        write!(f, "{scheme}://{}", &rest[host..])
    }
}

fn curl(url: &str, into: &File) -> io::Result<Output> {
    let mut curl = Command::new("curl");
    curl.args(["--disable", "--silent", "--show-error", "--fail"])
        .args(["--globoff", "--location", "--compressed"])
        .args(["--proto", "=http,https,file"])
        .args(["--proto-redir", "=http,https"])
        .args(["--speed-limit", &MIN_BYTES_PER_SECOND.to_string()])
        .args(["--config", "-"]);
    for (option, variable, default) in [
        ("--connect-timeout", "TIMEOUT", DEFAULT_TIMEOUT_SECONDS),
        ("--speed-time", "TIMEOUT", DEFAULT_TIMEOUT_SECONDS),
        ("--max-time", "MAXTIME", 0),
        ("--max-filesize", "MAXSIZE", 0),
    ] {
        let value = std::env::var(format!("DEBUGINFOD_{variable}")).ok();
        let value = value.and_then(|it| it.trim().parse().ok());
        // Zero means no limit, to both the variable and the option.
        let limit: i64 = value.unwrap_or(default).max(0);
        curl.arg(option).arg(limit.to_string());
    }
    if let Some(Owner { uid, gid }) = Owner::invoking() {
        curl.uid(uid).gid(gid);
    }
    // SAFETY: the closure makes one system call.
    unsafe { curl.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::KILL))?)) };
    let mut child = curl
        .stdin(Stdio::piped())
        .stdout(into.try_clone()?)
        .stderr(Stdio::piped())
        .spawn()?;
    // A URL may hold a password, which every user could read on a command line.
    let quoted = url.replace('\\', r"\\").replace('"', "\\\"");
    if let Some(mut input) = child.stdin.take() {
        // If curl has ended already, its status says why.
        let _ = writeln!(input, "url = \"{quoted}\"");
    }
    child.wait_with_output()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_list_leaves_out_signed_servers_and_shows_no_password() {
        let urls = " https://me:secret@a.invalid/x@y/\tima:enforcing http://b.invalid ima:ignore c.invalid";
        let shown: Vec<_> = Server::list(urls).iter().map(Server::to_string).collect();
        assert_eq!(shown, ["https://a.invalid/x@y", "http://c.invalid"]);
    }
}
