//! The local socket between a rank and its node.
//!
//! It lives in the abstract namespace, so a killed job leaves no file behind. Such a socket has no
//! permissions: each end checks instead that the other belongs to the same user.

use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use nix::errno::Errno;
use nix::sys::socket::{
    self, AddressFamily, Backlog, ControlMessage, ControlMessageOwned, MsgFlags, SockFlag,
    SockType, UnixAddr, sockopt,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{MAX_EXCHANGE_BYTES, codec};

/// Room for the largest exchange with its framing; the kernel's default socket buffer holds it.
pub(crate) const MAX_MESSAGE_BYTES: usize = 2 * MAX_EXCHANGE_BYTES;

fn open(flags: SockFlag) -> nix::Result<OwnedFd> {
    socket::socket(AddressFamily::Unix, SockType::SeqPacket, flags | SockFlag::SOCK_CLOEXEC, None)
}

fn uninterrupted<T>(mut call: impl FnMut() -> nix::Result<T>) -> nix::Result<T> {
    loop {
        match call() {
            Err(Errno::EINTR) => {}
            result => return result,
        }
    }
}

pub(crate) fn connect(address: &UnixAddr) -> nix::Result<OwnedFd> {
    let descriptor = open(SockFlag::empty())?;
    uninterrupted(|| socket::connect(descriptor.as_raw_fd(), address))?;
    Ok(descriptor)
}

pub(crate) fn is_same_user(connection: &OwnedFd) -> nix::Result<bool> {
    let peer = socket::getsockopt(connection, sockopt::PeerCredentials)?;
    Ok(peer.uid() == nix::unistd::geteuid().as_raw())
}

pub struct Listener(OwnedFd);

impl Listener {
    /// The listener and the sockets that it accepts never block.
    pub fn bind(name: &str) -> io::Result<Self> {
        let listener = open(SockFlag::SOCK_NONBLOCK)?;
        socket::bind(listener.as_raw_fd(), &UnixAddr::new_abstract(name.as_bytes())?)?;
        socket::listen(&listener, Backlog::MAXCONN)?;
        Ok(Self(listener))
    }

    /// Returns `None` if no caller was waiting, or if the caller was another user.
    #[allow(unsafe_code)]
    pub fn accept(&self) -> io::Result<Option<Socket>> {
        match socket::accept4(self.0.as_raw_fd(), SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK)
        {
            Ok(descriptor) => {
                // SAFETY: the kernel has just made this descriptor, so nothing else owns it.
                Ok(Socket::of_same_user(unsafe { OwnedFd::from_raw_fd(descriptor) }).ok())
            }
            Err(Errno::EAGAIN | Errno::ECONNABORTED | Errno::EINTR) => Ok(None),
            Err(errno) => Err(errno.into()),
        }
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Carries whole messages, each with at most one file descriptor.
pub struct Socket {
    pub(crate) descriptor: OwnedFd,
    encoded: Vec<u8>,
    received: Box<[u8]>,
}

impl Socket {
    pub fn connect(name: &str) -> io::Result<Self> {
        Self::of_same_user(connect(&UnixAddr::new_abstract(name.as_bytes())?)?)
    }

    fn of_same_user(descriptor: OwnedFd) -> io::Result<Self> {
        if !is_same_user(&descriptor)? {
            let reason = "it belongs to another user";
            return Err(io::Error::new(io::ErrorKind::PermissionDenied, reason));
        }
        Ok(Self { descriptor, encoded: Vec::new(), received: vec![0; MAX_MESSAGE_BYTES].into() })
    }

    pub fn send(&mut self, message: &impl Serialize, file: Option<BorrowedFd>) -> io::Result<()> {
        self.encoded.clear();
        codec::encode(message, &mut self.encoded);
        let files = file.map(|file| [file.as_raw_fd()]);
        let rights = files.as_ref().map(|files| ControlMessage::ScmRights(files));
        let (socket, bytes) = (self.descriptor.as_raw_fd(), [IoSlice::new(&self.encoded)]);
        uninterrupted(|| {
            socket::sendmsg::<()>(socket, &bytes, rights.as_slice(), MsgFlags::MSG_NOSIGNAL, None)
        })?;
        Ok(())
    }

    /// Fails with `UnexpectedEof` once the other end has closed.
    #[allow(unsafe_code)]
    pub fn receive<T: DeserializeOwned>(&mut self) -> io::Result<(T, Option<OwnedFd>)> {
        let mut control = nix::cmsg_space!(RawFd);
        let (socket, flags) = (self.descriptor.as_raw_fd(), MsgFlags::MSG_CMSG_CLOEXEC);
        let (length, file) = uninterrupted(|| {
            let mut bytes = [IoSliceMut::new(&mut self.received)];
            let message = socket::recvmsg::<()>(socket, &mut bytes, Some(&mut control), flags)?;
            // There is room for the one descriptor, so it is cut off only if it cannot be opened.
            let files =
                message.cmsgs().map_err(|_| Errno::EMFILE)?.flat_map(|control| match control {
                    ControlMessageOwned::ScmRights(descriptors) => descriptors,
                    _ => Vec::new(),
                });
            // SAFETY: the kernel has just made these descriptors, so nothing else owns them.
            let files = files.map(|file| unsafe { OwnedFd::from_raw_fd(file) });
            Ok((message.bytes, files.last()))
        })?;
        if length == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok((codec::decode(&self.received[..length])?, file))
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}
