//! Messages between the wrapper and the guard, sent over a socket as lines of JSON. Either process
//! may be paused, so neither end ever blocks on the other.

use std::{
    io::{self, ErrorKind, Read, Write},
    marker::PhantomData,
    net::Shutdown,
    os::unix::net::UnixStream,
};

use serde::{Serialize, de::DeserializeOwned};
use tokio::io::{Interest, unix::AsyncFd};

/// The most that one read takes from the socket.
const READ_BYTES: usize = 4096;

/// The error when the other end has gone, and all of its messages have been received.
pub struct Closed;

/// One end of the socket, which sends messages of type `Out` and receives those of type `In`.
pub struct Channel<Out, In> {
    socket: AsyncFd<UnixStream>,
    /// Bytes that the socket has had no room for.
    unsent: Vec<u8>,
    /// Bytes that have been read from the socket, and not yet returned as a message.
    unread: Vec<u8>,
    /// How many bytes at the start of `unread` are known to hold no newline.
    searched: usize,
    messages: PhantomData<fn(Out) -> In>,
}

impl<Out: Serialize, In: DeserializeOwned> Channel<Out, In> {
    #[allow(unsafe_code)]
    pub fn new(socket: UnixStream) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        // SAFETY: the stream owns its descriptor, and is never replaced.
        let socket = unsafe { AsyncFd::register(socket) }?;
        Ok(Self {
            socket,
            unsent: Vec::new(),
            unread: Vec::new(),
            searched: 0,
            messages: PhantomData,
        })
    }

    /// Sends a message, or queues it until the socket has room. Nothing bounds that queue, so this
    /// is only for messages that occur a few times for each command.
    pub fn send(&mut self, message: &Out) {
        serde_json::to_writer(&mut self.unsent, message).expect("every message has a JSON form");
        self.unsent.push(b'\n');
        self.flush();
    }

    /// Sends a message that can recur without limit. The message is dropped if the other end has
    /// let the socket fill up.
    pub fn send_unless_full(&mut self, message: &Out) {
        if self.is_flushed() {
            self.send(message);
        }
    }

    /// Writes what the socket has room for, and returns whether the queue is then empty.
    pub fn is_flushed(&mut self) -> bool {
        self.flush();
        self.unsent.is_empty()
    }

    /// Returns the next message, if one has arrived. This always asks the kernel, and not tokio's
    /// record of readiness, so it sees every message that was sent before the call.
    pub fn try_receive(&mut self) -> Result<Option<In>, Closed> {
        self.flush();
        loop {
            if let Some(at) = self.unread[self.searched..].iter().position(|&byte| byte == b'\n') {
                let line = Vec::from_iter(self.unread.drain(..=self.searched + at));
                self.searched = 0;
                return serde_json::from_slice(&line).map(Some).map_err(|_| Closed);
            }
            self.searched = self.unread.len();
            let mut bytes = [0; READ_BYTES];
            match self.socket.get_ref().read(&mut bytes) {
                Ok(count @ 1..) => self.unread.extend(&bytes[..count]),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
                _ => return Err(Closed),
            }
        }
    }

    /// Waits for the next message. This is cancel safe.
    pub async fn receive(&mut self) -> Result<In, Closed> {
        loop {
            match self.try_receive()? {
                Some(message) => return Ok(message),
                None => self.ready().await,
            }
        }
    }

    /// Waits until the socket may have a message, or room for the queue. This clears the socket's
    /// readiness, so [`Self::try_receive`] must have found nothing before the call.
    pub async fn ready(&self) {
        let interest = if self.unsent.is_empty() {
            Interest::READABLE
        } else {
            Interest::READABLE | Interest::WRITABLE
        };
        if let Ok(mut readiness) = self.socket.ready(interest).await {
            readiness.clear_ready();
        }
    }

    /// Makes the other end see a closed socket. This end can still receive.
    pub fn hang_up(&self) {
        let _ = self.socket.get_ref().shutdown(Shutdown::Write);
    }

    fn flush(&mut self) {
        while !self.unsent.is_empty() {
            match self.socket.get_ref().write(&self.unsent) {
                Ok(count) => drop(self.unsent.drain(..count)),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                // The other end has gone, which the next read reports.
                Err(_) => self.unsent.clear(),
            }
        }
    }
}
