//! Messages over a socket, as lines of JSON. Neither end ever blocks on the other.

use std::{
    io::{self, ErrorKind, Read, Write},
    marker::PhantomData,
    net::Shutdown,
    os::unix::net::UnixStream,
};

use serde::{Serialize, de::DeserializeOwned};
use tokio::io::{Interest, unix::AsyncFd};

/// The other end has gone, and all that it sent has been received.
pub struct Closed;

pub struct Channel<Out, In> {
    socket: AsyncFd<UnixStream>,
    unsent: Vec<u8>,
    unread: Vec<u8>,
    /// How much of `unread` is known to hold no end of a line.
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

    /// Sends a message that occurs only a few times in a command's life, now or later.
    pub fn send(&mut self, message: &Out) {
        serde_json::to_writer(&mut self.unsent, message).expect("every message has a JSON form");
        self.unsent.push(b'\n');
        self.flush();
    }

    /// Sends a message that can recur, unless the other end has let the socket fill up.
    pub fn offer(&mut self, message: &Out) {
        if self.is_flushed() {
            self.send(message);
        }
    }

    pub fn is_flushed(&mut self) -> bool {
        self.flush();
        self.unsent.is_empty()
    }

    /// The next message, if it has arrived. This asks the kernel, so it misses none that was sent.
    pub fn try_receive(&mut self) -> Result<Option<In>, Closed> {
        self.flush();
        loop {
            if let Some(at) = self.unread[self.searched..].iter().position(|&byte| byte == b'\n') {
                let line = Vec::from_iter(self.unread.drain(..=self.searched + at));
                self.searched = 0;
                return serde_json::from_slice(&line).map(Some).map_err(|_| Closed);
            }
            self.searched = self.unread.len();
            let mut bytes = [0; 4096];
            match self.socket.get_ref().read(&mut bytes) {
                Ok(count @ 1..) => self.unread.extend(&bytes[..count]),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
                _ => return Err(Closed),
            }
        }
    }

    /// Waits for the next message. Dropping the future loses none.
    pub async fn receive(&mut self) -> Result<In, Closed> {
        loop {
            match self.try_receive()? {
                Some(message) => return Ok(message),
                None => self.ready().await,
            }
        }
    }

    /// Waits until there may be something to do. Call it once `try_receive` has found nothing.
    pub async fn ready(&self) {
        let interest = match self.unsent.is_empty() {
            true => Interest::READABLE,
            false => Interest::READABLE | Interest::WRITABLE,
        };
        if let Ok(mut readiness) = self.socket.ready(interest).await {
            readiness.clear_ready();
        }
    }

    /// Looks closed to the other end from now on, and can still receive.
    pub fn hang_up(&self) {
        let _ = self.socket.get_ref().shutdown(Shutdown::Write);
    }

    fn flush(&mut self) {
        while !self.unsent.is_empty() {
            match self.socket.get_ref().write(&self.unsent) {
                Ok(count) => drop(self.unsent.drain(..count)),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(_) => self.unsent.clear(),
            }
        }
    }
}
