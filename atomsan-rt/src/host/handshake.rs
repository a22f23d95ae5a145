//! Finding a host when the process starts, or starting one.

use alloc::ffi::CString;
use core::ffi::{CStr, c_char};
use core::mem::MaybeUninit;
use core::sync::atomic::Ordering;

use atomsan_common::channel::{
    Channel, HOST_PATH_CAPACITY, HOST_PATH_MARKER, HOST_VARIABLE, OPTIONS_VARIABLE, SOCKET_VARIABLE,
};
use rustix::fd::{AsRawFd, BorrowedFd, OwnedFd};
use rustix::io::{self, IoSlice, retry_on_intr};
use rustix::net::{
    self, AddressFamily, SendAncillaryBuffer, SendAncillaryMessage, SendFlags, SocketFlags,
    SocketType,
};
use rustix::process::{Pid, WaitOptions};

use crate::{arch, sys};

#[repr(C)]
struct HostPath([u8; HOST_PATH_MARKER.len()], [u8; HOST_PATH_CAPACITY]);

/// Filled in after compiling, in the copy of the runtime that a program is linked with.
static HOST_PATH: HostPath = HostPath(*HOST_PATH_MARKER, [0; HOST_PATH_CAPACITY]);

pub fn environment() -> *const *const c_char {
    unsafe extern "C" {
        static environ: *const *const c_char;
    }
    // SAFETY: reads libc's pointer, as `getenv` does.
    unsafe { (&raw const environ).read() }
}

/// Set and not empty. A set-user-id program takes no orders from its environment.
fn variable(name: &CStr) -> Option<CString> {
    unsafe extern "C" {
        fn secure_getenv(name: *const c_char) -> *const c_char;
    }
    // SAFETY: it returns null or a C string, which is copied at once.
    let value = unsafe {
        secure_getenv(name.as_ptr())
            .as_ref()
            .map(|value| CStr::from_ptr(value))
    };
    value.filter(|value| !value.is_empty()).map(CString::from)
}

/// A program that was meant to be checked must not run unchecked and pass.
pub fn fail_if_expected(cause: &[u8]) {
    if variable(SOCKET_VARIABLE)
        .or_else(|| variable(OPTIONS_VARIABLE))
        .is_some()
    {
        fail(cause);
    }
}

fn fail(cause: &[u8]) -> ! {
    sys::complain(&[b"atomsan: error: cannot check this program: ", cause, b"\n"]);
    sys::exit(sys::FAILURE)
}

/// Read once, since a program may clear its environment before it forks.
#[derive(Clone)]
pub enum Rendezvous {
    Socket(CString),
    Spawn(CString),
    Dormant,
}

impl Rendezvous {
    pub fn from_environment() -> Self {
        if let Some(path) = variable(SOCKET_VARIABLE) {
            return Self::Socket(path);
        }
        if variable(OPTIONS_VARIABLE).is_none() {
            return Self::Dormant;
        }
        // Hidden from the optimiser, which would take the zeroes for final.
        let linked = CStr::from_bytes_until_nul(&core::hint::black_box(&HOST_PATH).1).ok();
        let linked =
            linked.filter(|path| rustix::fs::access(*path, rustix::fs::Access::EXEC_OK).is_ok());
        Self::Spawn(variable(HOST_VARIABLE).unwrap_or_else(|| linked.unwrap_or(c"atomsan").into()))
    }

    /// True if a host has started a session, and false if none was asked for.
    pub fn shake_hands(&self, memfd: BorrowedFd<'_>, channel: &Channel) -> Result<bool, NoSession> {
        let socket = match self {
            Self::Dormant => return Ok(false),
            Self::Socket(path) => connect(path),
            Self::Spawn(binary) => spawn(binary),
        };
        let _ = hand_over(&socket.map_err(|_| NoSession::Unreachable)?, memfd);
        let has_started = channel.header.session.load(Ordering::Acquire) != 0;
        has_started.then_some(true).ok_or(NoSession::Refused)
    }
}

/// Why there is no session although one was asked for.
pub enum NoSession {
    Unreachable,
    /// The host, or the child that failed to become it, has said why.
    Refused,
}

impl NoSession {
    pub fn fail(self) -> ! {
        match self {
            Self::Unreachable => {
                fail(b"there is no file descriptor or process to spare for atomsan")
            }
            Self::Refused => sys::exit(sys::FAILURE),
        }
    }
}

fn connect(path: &CStr) -> io::Result<OwnedFd> {
    let socket = net::socket_with(
        AddressFamily::UNIX,
        SocketType::STREAM,
        SocketFlags::CLOEXEC,
        None,
    )?;
    let address = net::SocketAddrUnix::new(path)?;
    retry_on_intr(|| net::connect(&socket, &address))?;
    Ok(socket)
}

fn hand_over(socket: &OwnedFd, memfd: BorrowedFd<'_>) -> io::Result<usize> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut attached = SendAncillaryBuffer::new(&mut space);
    let descriptors = [memfd];
    attached.push(SendAncillaryMessage::ScmRights(&descriptors));
    retry_on_intr(|| {
        net::sendmsg(
            socket,
            &[IoSlice::new(&[0])],
            &mut attached,
            SendFlags::NOSIGNAL,
        )
    })?;
    retry_on_intr(|| io::read(socket, &mut [0]))
}

/// A child that sends no SIGCHLD and runs no fork handlers, so the program cannot tell.
/// A debugger is not told either: it would take such a child for a thread, and its `exec` for the
/// program's.
fn fork_unseen() -> isize {
    let flags = libc::CLONE_UNTRACED as usize;
    // SAFETY: sharing nothing, this is `fork`; the children only make system calls and `exec`.
    unsafe { arch::syscall(libc::SYS_clone, [flags, 0, 0, 0]) }
}

/// Starts the host as a grandchild, which the program's own `wait` calls never see.
fn spawn(binary: &CStr) -> io::Result<OwnedFd> {
    let (ours, theirs) = net::socketpair(
        AddressFamily::UNIX,
        SocketType::STREAM,
        SocketFlags::CLOEXEC,
        None,
    )?;
    match fork_unseen() {
        ..0 => Err(io::Errno::AGAIN),
        0 if fork_unseen() == 0 => become_host(binary, &theirs),
        0 => sys::exit(0),
        child => {
            let any_kind = WaitOptions::from_bits_retain(libc::__WALL as u32);
            let _ =
                retry_on_intr(|| rustix::process::waitpid(Pid::from_raw(child as i32), any_kind));
            Ok(ours)
        }
    }
}

fn become_host(binary: &CStr, socket: &OwnedFd) -> ! {
    let arguments = [binary.as_ptr(), c"serve".as_ptr(), core::ptr::null()];
    // SAFETY: this process is about to be replaced, and the arguments end with a null.
    unsafe {
        arch::syscall(libc::SYS_dup2, [socket.as_raw_fd() as usize, 0, 0, 0]);
        arch::syscall(libc::SYS_fcntl, [0, libc::F_SETFD as usize, 0, 0]);
        // Holding the program's pipes would keep their readers from seeing the end.
        arch::syscall(libc::SYS_dup2, [2, 1, 0, 0]);
        arch::syscall(libc::SYS_close_range, [3, u32::MAX as usize, 0, 0]);
        sys::signals::unblock(u64::MAX);
        libc::execvp(binary.as_ptr(), arguments.as_ptr());
    }
    fail(b"the atomsan command was not found. Put it on PATH, or set ATOMSAN_BINARY to it")
}
