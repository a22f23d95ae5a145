//! From `fork` to `exec`: the child waits, gives up sudo's privileges, and becomes the program.

use std::collections::BTreeMap;
use std::ffi::{CStr, CString, OsStr, OsString, c_char};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::sync::OnceLock;

use rustix::pipe::{PipeFlags, pipe_with};
use rustix::process::{Pid, Resource, Rlimit, getrlimit, setrlimit};

use super::{Program, signals};
use crate::files::Owner;

/// Linux's limit on supplementary groups.
const MAX_GROUPS: usize = 65536;

/// The limit on open files that atomsan started with, if it has raised its own.
static FILE_LIMIT: OnceLock<Rlimit> = OnceLock::new();

/// Lets atomsan open as many files as it may. The programs that it starts keep the old limit.
pub fn allow_many_files() {
    let maximum = FILE_LIMIT
        .get_or_init(|| getrlimit(Resource::Nofile))
        .maximum;
    let _ = setrlimit(
        Resource::Nofile,
        Rlimit {
            current: maximum,
            maximum,
        },
    );
}

/// Everything `exec` needs, prepared beforehand because a forked child must not allocate.
pub struct Launch {
    path: CString,
    arguments: Vec<CString>,
    environment: Vec<CString>,
    user: Option<User>,
}

impl Launch {
    /// `extra` is added to atomsan's own environment. Under sudo, the invoking user runs it.
    pub fn new(
        program: &Program,
        extra: impl IntoIterator<Item = (OsString, OsString)>,
    ) -> io::Result<Self> {
        let user = Owner::invoking().map(User::look_up);
        let mut variables: BTreeMap<_, _> = std::env::vars_os().collect();
        variables.extend(user.iter().flat_map(|user| user.variables.clone()));
        variables.extend(extra);
        let assignment = |(name, value): (OsString, OsString)| {
            CString::new([name.as_bytes(), b"=", value.as_bytes()].concat())
        };
        let word = |word: &OsString| CString::new(word.as_bytes());
        Ok(Self {
            path: CString::new(program.path.as_os_str().as_bytes())?,
            arguments: program
                .arguments
                .iter()
                .map(word)
                .collect::<Result<_, _>>()?,
            environment: variables
                .into_iter()
                .map(assignment)
                .collect::<Result<_, _>>()?,
            user,
        })
    }

    /// Creates the process, which runs nothing of the program until it is resumed.
    pub(super) fn suspend(&self) -> io::Result<Suspended> {
        let (arguments, environment) = (pointers(&self.arguments), pointers(&self.environment));
        let (wait, release) = pipe_with(PipeFlags::CLOEXEC)?;
        let (failure, report) = pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK)?;
        // SAFETY: the child makes only system calls, on memory prepared above.
        let pid = unsafe { libc::fork() };
        if pid == 0 {
            drop(release);
            signals::restore_defaults();
            if let Some(&limit) = FILE_LIMIT.get() {
                let _ = setrlimit(Resource::Nofile, limit);
            }
            // The end of the pipe means that atomsan gave up or died.
            if rustix::io::retry_on_intr(|| rustix::io::read(&wait, &mut [0])) == Ok(1) {
                let errno = self.exec(&arguments, &environment).raw_os_error();
                let _ = rustix::io::write(&report, &errno.unwrap_or(0).to_ne_bytes());
            }
            // SAFETY: ends the child without running the parent's exit handlers.
            unsafe { libc::_exit(127) };
        }
        let pid = Pid::from_raw(pid.max(0)).ok_or_else(io::Error::last_os_error)?;
        Ok(Suspended {
            pid,
            release,
            failure,
        })
    }

    /// Returns only if it fails.
    fn exec(&self, arguments: &[*const c_char], environment: &[*const c_char]) -> io::Error {
        // SAFETY: both arrays end in null and point into `self`, as does the list of groups.
        unsafe {
            let dropped = self.user.as_ref().is_none_or(|User { owner, groups, .. }| {
                libc::setgroups(groups.len(), groups.as_ptr()) == 0
                    && libc::setgid(owner.gid) == 0
                    && libc::setuid(owner.uid) == 0
            });
            if dropped {
                libc::execvpe(self.path.as_ptr(), arguments.as_ptr(), environment.as_ptr());
            }
        }
        io::Error::last_os_error()
    }

    pub(super) fn describe(&self) -> String {
        let path = self.path.to_string_lossy();
        match &self.user {
            Some(user) => format!("{path} as user {}, who invoked sudo", user.owner.uid),
            None => path.into_owned(),
        }
    }
}

fn pointers(strings: &[CString]) -> Vec<*const c_char> {
    let pointers = strings.iter().map(|string| string.as_ptr());
    pointers.chain([std::ptr::null()]).collect()
}

/// A child that has not yet called `exec`.
pub(super) struct Suspended {
    pub pid: Pid,
    release: OwnedFd,
    failure: OwnedFd,
}

impl Suspended {
    pub fn resume(&self) {
        // A child that was killed meanwhile shows that in its exit status.
        let _ = rustix::io::write(&self.release, &[1]);
    }

    /// Why `exec` failed, once the child has ended.
    pub fn failure(&self) -> Option<io::Error> {
        let mut errno = [0; 4];
        (rustix::io::read(&self.failure, &mut errno) == Ok(errno.len()))
            .then(|| io::Error::from_raw_os_error(i32::from_ne_bytes(errno)))
    }
}

/// The user who invoked sudo.
struct User {
    owner: Owner,
    groups: Vec<libc::gid_t>,
    /// The variables that sudo pointed at root.
    variables: Vec<(OsString, OsString)>,
}

impl User {
    /// A user without an account, as in many containers, keeps just the one group.
    fn look_up(owner: Owner) -> Self {
        let mut user = Self {
            owner,
            groups: vec![owner.gid],
            variables: Vec::new(),
        };
        if let Some((name, home)) = account(owner.uid) {
            user.groups = groups(&name, owner.gid);
            let text = |value: &CStr| OsStr::from_bytes(value.to_bytes()).to_owned();
            user.variables = [("USER", &name), ("LOGNAME", &name), ("HOME", &home)]
                .map(|(variable, value)| (variable.into(), text(value)))
                .into();
        }
        user
    }
}

/// The name and home directory of a user.
fn account(uid: libc::uid_t) -> Option<(CString, CString)> {
    let mut strings = vec![0; 1 << 16];
    let mut found = std::ptr::null_mut();
    // SAFETY: `passwd` is plain data; on success its pointers are C strings inside `strings`.
    unsafe {
        let mut entry: libc::passwd = std::mem::zeroed();
        libc::getpwuid_r(
            uid,
            &mut entry,
            strings.as_mut_ptr(),
            strings.len(),
            &mut found,
        );
        let copy = |string| CStr::from_ptr(string).to_owned();
        (!found.is_null()).then(|| (copy(entry.pw_name), copy(entry.pw_dir)))
    }
}

fn groups(name: &CStr, primary: libc::gid_t) -> Vec<libc::gid_t> {
    let mut groups = vec![primary; MAX_GROUPS];
    let mut count = MAX_GROUPS as libc::c_int;
    // SAFETY: `groups` has room for `count` entries.
    unsafe { libc::getgrouplist(name.as_ptr(), primary, groups.as_mut_ptr(), &mut count) };
    groups.truncate(count.max(1) as usize);
    groups
}
