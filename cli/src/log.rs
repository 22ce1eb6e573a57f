//! Output that the process never waits for: the log, messages to the user, and a server's standard
//! output.
//!
//! A write to a full pipe or a stopped terminal blocks for as long as the reader likes. A lease
//! must still be renewed and a command frozen on time. So the text is queued, and a thread of its
//! own writes each stream. If the queue fills up, its oldest messages are dropped.

use std::{
    collections::VecDeque,
    fmt::Display,
    io::{self, IsTerminal, Write},
    os::fd::{AsFd, BorrowedFd},
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use nix::{
    errno::Errno,
    poll::{PollFd, PollFlags, PollTimeout, poll},
    sys::signal::SigSet,
};
use parking_lot::{Condvar, Mutex};
use tracing_subscriber::EnvFilter;

use crate::escape::escape_controls;

/// How much text is kept for a reader that has fallen behind.
const BACKLOG_BYTES: usize = 256 * 1024;
/// How long [`flush`] waits for a reader that has fallen behind.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

static STANDARD_ERROR: OnceLock<Stream> = OnceLock::new();
static SERVER_OUTPUT: OnceLock<Stream> = OnceLock::new();

/// Sends `tracing`'s events to standard error. RIMLOCK_LOG takes the place of `default_filter`.
pub fn start(default_filter: &str) {
    let filter = match std::env::var("RIMLOCK_LOG").map(EnvFilter::try_new) {
        Ok(Ok(filter)) => filter,
        Ok(Err(error)) => {
            say(format_args!("ignoring RIMLOCK_LOG: {error}"));
            default_filter.into()
        }
        Err(_) => default_filter.into(),
    };
    let no_color = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(standard_error)
        .with_ansi(io::stderr().is_terminal() && !no_color)
        .log_internal_errors(false)
        .init();
}

/// Tells the user something on standard error. This never waits, even if the stream is full.
pub fn say(message: impl Display) {
    let message = message.to_string();
    let lines: Vec<_> = message.lines().map(|line| escape_controls(line)).collect();
    standard_error().push(format!("rimlock: {}\n", lines.join("\n")));
}

pub fn standard_error() -> &'static Stream {
    STANDARD_ERROR.get_or_init(|| Stream::start(io::stderr()))
}

/// Makes standard output a queued stream too. A server calls this, because it must go on whether or
/// not anybody reads its output.
pub fn never_wait_for_standard_output() {
    SERVER_OUTPUT.get_or_init(|| Stream::start(io::stdout()));
}

/// Returns the queued standard output, if [`never_wait_for_standard_output`] has been called.
pub fn server_output() -> Option<&'static Stream> {
    SERVER_OUTPUT.get()
}

/// Blocks until everything queued has been written, or for [`FLUSH_TIMEOUT`]. This must be called
/// before the process ends or stops itself.
pub fn flush() {
    let deadline = Instant::now() + FLUSH_TIMEOUT;
    for stream in [&STANDARD_ERROR, &SERVER_OUTPUT].into_iter().filter_map(OnceLock::get) {
        stream.flush_until(deadline);
    }
}

/// A queue of text for one file, which a thread of its own writes out.
pub struct Stream(Arc<Shared>);

#[derive(Default)]
struct Shared {
    backlog: Mutex<Backlog>,
    /// Notified when a message is queued, and when the writer has emptied the queue.
    changed: Condvar,
}

impl Stream {
    fn start(file: impl AsFd + Send + 'static) -> Self {
        let shared = Arc::<Shared>::default();
        let writer = shared.clone();
        let thread = std::thread::Builder::new().name("log".into());
        // If no thread can be started, the process goes on without its messages.
        let _ = thread.spawn(move || writer.write_for_ever(file.as_fd()));
        Self(shared)
    }

    /// Queues whole lines, and returns at once.
    pub fn push(&self, lines: impl Into<Vec<u8>>) {
        self.0.backlog.lock().push(lines.into());
        self.0.changed.notify_all();
    }

    fn flush_until(&self, deadline: Instant) {
        let mut backlog = self.0.backlog.lock();
        self.0.changed.wait_while_until(&mut backlog, |backlog| !backlog.is_written(), deadline);
    }
}

/// `tracing` formats each event whole and passes it in one write, so each write is one message.
impl Write for &Stream {
    fn write(&mut self, lines: &[u8]) -> io::Result<usize> {
        self.push(lines);
        Ok(lines.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Shared {
    fn write_for_ever(&self, file: BorrowedFd<'_>) {
        // With TTOU blocked, a terminal in `tostop` mode accepts a write from the background.
        // Otherwise that write would stop the whole process.
        let _ = SigSet::all().thread_block();
        let mut backlog = self.backlog.lock();
        loop {
            match backlog.take() {
                Some(lines) => {
                    parking_lot::MutexGuard::unlocked(&mut backlog, || write_all(file, &lines));
                }
                None => {
                    self.changed.notify_all();
                    self.changed.wait(&mut backlog);
                }
            }
        }
    }
}

/// Writes all of `bytes`. It gives up silently if the file is closed or broken, because there is
/// nowhere to report that.
fn write_all(file: BorrowedFd<'_>, mut bytes: &[u8]) {
    while !bytes.is_empty() {
        match nix::unistd::write(file, bytes) {
            Ok(written @ 1..) => bytes = &bytes[written..],
            // Another process that shares the file may have made it non-blocking.
            Err(Errno::EAGAIN | Errno::EINTR) => {
                let _ = poll(&mut [PollFd::new(file, PollFlags::POLLOUT)], PollTimeout::NONE);
            }
            Ok(0) | Err(_) => return,
        }
    }
}

/// The messages that are yet to be written. The oldest are dropped to make room, so that the last
/// messages before a process ends are kept.
#[derive(Default)]
struct Backlog {
    messages: VecDeque<Vec<u8>>,
    /// The total length of `messages`.
    bytes: usize,
    /// How many messages have been dropped since the last report of a gap.
    dropped: u64,
    /// Whether the message that was last taken is still being written.
    writing: bool,
}

impl Backlog {
    fn push(&mut self, message: Vec<u8>) {
        while self.bytes + message.len() > BACKLOG_BYTES && self.pop().is_some() {
            self.dropped += 1;
        }
        self.bytes += message.len();
        self.messages.push_back(message);
    }

    /// Returns the next text to write. After a gap, that is a line which says how much was dropped.
    fn take(&mut self) -> Option<Vec<u8>> {
        let next = match std::mem::take(&mut self.dropped) {
            0 => self.pop(),
            dropped => {
                Some(format!("rimlock: dropped {dropped} lines that nobody was reading\n").into())
            }
        };
        self.writing = next.is_some();
        next
    }

    fn pop(&mut self) -> Option<Vec<u8>> {
        self.messages.pop_front().inspect(|message| self.bytes -= message.len())
    }

    fn is_written(&self) -> bool {
        self.messages.is_empty() && !self.writing
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};

    use super::*;

    #[test]
    fn a_full_pipe_blocks_nobody_and_each_line_is_later_written_or_counted() {
        const LINES: usize = 20_000;
        let (reader, writer) = io::pipe().unwrap();
        let stream = Stream::start(writer);
        for number in 0..LINES {
            stream.push(format!("{number:099}\n"));
        }
        stream.push("last words\n");
        assert!(stream.0.backlog.lock().bytes <= BACKLOG_BYTES);
        stream.flush_until(Instant::now() + Duration::from_millis(10));

        let mut expected = 0;
        let mut gaps = 0;
        let lines = BufReader::new(reader).lines().map(Result::unwrap);
        for line in lines.take_while(|line| line != "last words") {
            if let Some(report) = line.strip_prefix("rimlock: dropped ") {
                expected += report.split(' ').next().unwrap().parse::<usize>().unwrap();
                gaps += 1;
            } else {
                assert_eq!(line.parse(), Ok(expected));
                expected += 1;
            }
        }
        assert_eq!(expected, LINES);
        assert!(gaps > 0);
    }
}
