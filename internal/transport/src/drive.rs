//! Polls an HTTP/2 connection and its streams from one task, without waking that task needlessly.
//!
//! A connection and its streams keep waking each other: a stream queues a frame and wakes the
//! connection, which reads a frame and wakes a stream. When they share a task, tokio would put that
//! task at the back of its queue each time, and wake another thread for it. [`drive`] gives them a
//! waker of its own, which turns a wake-up during a poll into another poll on the spot. The
//! waker also holds the connection's place in the process's [`Backlog`].

use std::{
    future::poll_fn,
    sync::{
        Arc,
        atomic::{AtomicU8, Ordering::SeqCst},
    },
    task::{Context, Poll, Wake, Waker},
};

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;

use crate::{Backlog, backlog::Place};

/// How often a step runs in one poll of its task. That is enough to read, answer and flush, and
/// after that other tasks get their turn.
const MAX_STEPS: usize = 3;

/// The step is not running, so a wake-up must be passed on to the task.
const IDLE: u8 = 0;
/// The step is running, and has not been woken since it began.
const RUNNING: u8 = 1;
/// The step has been woken and is sure to run again, so further wake-ups need do nothing.
const WOKEN: u8 = 2;

/// The waker that a step is given.
struct StepWaker {
    /// One of [`IDLE`], [`RUNNING`] and [`WOKEN`].
    state: AtomicU8,
    /// The waker of the task that runs the step.
    task: AtomicWaker,
    /// This is `None` once the step has been dropped. The waker may outlive the step, and a place
    /// that it took then would stop every sweep.
    waiting: Mutex<Option<Waiting>>,
}

struct Waiting {
    backlog: Backlog,
    /// The step's place, from when its task is woken until the task is polled.
    place: Option<Place>,
}

impl StepWaker {
    fn wake_task(&self) {
        if let Some(Waiting { backlog, place }) = &mut *self.waiting.lock() {
            place.get_or_insert_with(|| backlog.enter());
        }
        self.task.wake();
    }

    fn leave_backlog(&self) {
        let place = self.waiting.lock().as_mut().and_then(|waiting| waiting.place.take());
        drop(place);
    }
}

/// The step's own reference to its waker.
struct Driven(Arc<StepWaker>);

impl Drop for Driven {
    fn drop(&mut self) {
        let waiting = self.0.waiting.lock().take();
        drop(waiting);
    }
}

impl Wake for StepWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.swap(WOKEN, SeqCst) == IDLE {
            self.wake_task();
        }
    }
}

/// Works as [`poll_fn`] does, but a `step` that is woken while it runs is run again at once.
pub fn drive<T, F: FnMut(&mut Context<'_>) -> Poll<T>>(
    backlog: &Backlog,
    mut step: F,
) -> impl Future<Output = T> + use<T, F> {
    let waiting = Waiting { backlog: backlog.clone(), place: Some(backlog.enter()) };
    let driven = Driven(Arc::new(StepWaker {
        state: AtomicU8::new(IDLE),
        task: AtomicWaker::new(),
        waiting: Mutex::new(Some(waiting)),
    }));
    let waker = Waker::from(driven.0.clone());
    poll_fn(move |cx| {
        let Driven(shared) = &driven;
        shared.task.register(cx.waker());
        shared.leave_backlog();
        for _ in 0..MAX_STEPS {
            // Unlike a store, a swap also reads. So the step sees all that its wakers did before
            // they woke it.
            shared.state.swap(RUNNING, SeqCst);
            let polled = step(&mut Context::from_waker(&waker));
            if polled.is_ready() {
                return polled;
            }
            let was_woken = shared.state.compare_exchange(RUNNING, IDLE, SeqCst, SeqCst).is_err();
            if !was_woken {
                return Poll::Pending;
            }
        }
        shared.wake_task();
        Poll::Pending
    })
}

#[cfg(test)]
mod tests {
    use std::{
        cell::{Cell, RefCell},
        pin::pin,
    };

    use super::*;

    #[derive(Default)]
    struct Wakes(AtomicU8);

    impl Wake for Wakes {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, SeqCst);
        }
    }

    struct Polled {
        /// How often the step ran.
        steps: usize,
        /// How often the task has been woken.
        wakes: Arc<Wakes>,
        /// The waker that the step was given.
        waker: Waker,
    }

    /// Polls, once, a task whose step wakes itself on its first `self_wakes` runs.
    fn poll(self_wakes: usize) -> Polled {
        let steps = Cell::new(0);
        let wakes = Arc::<Wakes>::default();
        let kept = RefCell::new(None);
        let driven = pin!(drive(&Backlog::default(), |cx| {
            kept.replace(Some(cx.waker().clone()));
            if steps.replace(steps.get() + 1) < self_wakes {
                cx.waker().wake_by_ref();
            }
            Poll::<()>::Pending
        }));
        assert!(driven.poll(&mut Context::from_waker(&wakes.clone().into())).is_pending());
        Polled { steps: steps.get(), wakes, waker: kept.take().unwrap() }
    }

    #[test]
    fn only_a_wake_from_outside_a_step_reaches_the_task() {
        let Polled { steps, wakes, waker } = poll(1);
        assert_eq!((steps, wakes.0.load(SeqCst)), (2, 0));
        waker.wake();
        assert_eq!(wakes.0.load(SeqCst), 1);
    }

    #[test]
    fn a_step_that_always_wakes_itself_yields_and_is_polled_again() {
        let Polled { steps, wakes, .. } = poll(usize::MAX);
        assert_eq!((steps, wakes.0.load(SeqCst)), (MAX_STEPS, 1));
    }
}
