//! The handshake in which a runtime hands over its channel.

use std::fs::File;
use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::BorrowedFd;

use rustix::net::{self, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendFlags};

/// The process at the other end, by its id in our namespace, and its user.
pub(super) fn peer(socket: BorrowedFd) -> io::Result<(u32, u32)> {
    let credentials = net::sockopt::socket_peercred(socket)?;
    Ok((
        credentials.pid.as_raw_nonzero().get() as u32,
        credentials.uid.as_raw(),
    ))
}

pub(super) fn receive_channel(socket: BorrowedFd) -> io::Result<File> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut attached = RecvAncillaryBuffer::new(&mut space);
    rustix::io::retry_on_intr(|| {
        net::recvmsg(
            socket,
            &mut [IoSliceMut::new(&mut [0])],
            &mut attached,
            RecvFlags::CMSG_CLOEXEC,
        )
    })?;
    let memfd = attached.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut files) => files.next(),
        _ => None,
    });
    memfd
        .map(File::from)
        .ok_or_else(|| io::Error::other("it sent no shared memory"))
}

/// Lets the process run.
pub(super) fn release(socket: BorrowedFd) {
    // If it has died meanwhile, its pidfd says so.
    let _ = net::send(socket, &[1], SendFlags::NOSIGNAL);
}

pub(super) fn parent(pid: u32) -> Option<u32> {
    let stat = procfs::process::Process::new(pid as i32)
        .ok()?
        .stat()
        .ok()?;
    u32::try_from(stat.ppid).ok().filter(|&parent| parent != 0)
}
