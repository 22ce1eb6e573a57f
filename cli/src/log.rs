//! Output that nobody waits for: the log, messages to the user, and a server's standard output.
//!
//! A write to a full pipe or a stopped terminal blocks for as long as its reader likes. A lease
//! must be renewed and a command frozen on time all the same, so a thread does the writing.

use std::{
    collections::VecDeque,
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

/// How much text is kept for a reader that has fallen behind.
const BACKLOG_BYTES: usize = 256 * 1024;
/// How long [`flush`] waits for such a reader.
const FLUSH_PATIENCE: Duration = Duration::from_secs(1);

static STANDARD_ERROR: OnceLock<Stream> = OnceLock::new();
static SERVER_OUTPUT: OnceLock<Stream> = OnceLock::new();

/// Sends `tracing`'s events to standard error. RIMLOCK_LOG takes the place of `default_filter`.
pub fn start(default_filter: &str) {
    let filter = match std::env::var("RIMLOCK_LOG").map(EnvFilter::try_new) {
        Ok(Ok(filter)) => filter,
        Ok(Err(error)) => {
            crate::output::say(format_args!("ignoring RIMLOCK_LOG: {error}"));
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

pub fn standard_error() -> &'static Stream {
    STANDARD_ERROR.get_or_init(|| Stream::start(io::stderr()))
}

/// Makes standard output a log too, as it is for a server.
pub fn never_wait_for_standard_output() {
    SERVER_OUTPUT.get_or_init(|| Stream::start(io::stdout()));
}

/// Standard output, if this process must not wait for it.
pub fn server_output() -> Option<&'static Stream> {
    SERVER_OUTPUT.get()
}

/// Blocks until all that was queued has been written, or for a second. Call it before the process
/// ends or stops itself.
pub fn flush() {
    let deadline = Instant::now() + FLUSH_PATIENCE;
    for stream in [&STANDARD_ERROR, &SERVER_OUTPUT].into_iter().filter_map(OnceLock::get) {
        stream.flush_until(deadline);
    }
}

/// A file that is written by a thread of its own.
pub struct Stream(Arc<Shared>);

#[derive(Default)]
struct Shared {
    backlog: Mutex<Backlog>,
    changed: Condvar,
}

impl Stream {
    fn start(file: impl AsFd + Send + 'static) -> Self {
        let shared = Arc::<Shared>::default();
        let writer = shared.clone();
        let thread = std::thread::Builder::new().name("log".into());
        // A process that may start no thread goes on without its messages.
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

/// `tracing` formats each event whole, and hands it over in one write.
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
        // With TTOU blocked, a terminal in `tostop` mode takes the write. Otherwise it would stop
        // the whole process.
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

/// Gives up if the file is closed or broken, since there is nowhere to report that.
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

/// Messages that are yet to be written. The oldest make room, so a process's last words are kept.
#[derive(Default)]
struct Backlog {
    messages: VecDeque<Vec<u8>>,
    bytes: usize,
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

    /// The next thing to write, which after a gap is the report of it.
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
