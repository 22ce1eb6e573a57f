//! Driving a connection and its streams from one task.

use std::{
    future::poll_fn,
    sync::{
        Arc,
        atomic::{AtomicU8, Ordering::SeqCst},
    },
    task::{Context, Poll, Wake, Waker},
};

use futures_util::task::AtomicWaker;

/// Enough to read, answer and flush. After that other tasks get their turn.
const ROUNDS: usize = 3;

const IDLE: u8 = 0;
const POLLING: u8 = 1;
const RUNG: u8 = 2;

#[derive(Default)]
struct Bell {
    state: AtomicU8,
    task: AtomicWaker,
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.swap(RUNG, SeqCst) == IDLE {
            self.task.wake();
        }
    }
}

/// As [`poll_fn`], but a `step` that is woken while it runs is run again at once.
///
/// A connection and its streams keep waking each other. tokio would put their task at the back of
/// the queue each time, and rouse another thread for it.
pub fn drive<T>(mut step: impl FnMut(&mut Context<'_>) -> Poll<T>) -> impl Future<Output = T> {
    let bell = Arc::<Bell>::default();
    let waker = Waker::from(bell.clone());
    poll_fn(move |cx| {
        bell.task.register(cx.waker());
        for _ in 0..ROUNDS {
            // A swap, so that the step sees all that was done before the bell was rung.
            bell.state.swap(POLLING, SeqCst);
            let polled = step(&mut Context::from_waker(&waker));
            if polled.is_ready()
                || bell.state.compare_exchange(POLLING, IDLE, SeqCst, SeqCst).is_ok()
            {
                return polled;
            }
        }
        cx.waker().wake_by_ref();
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

    /// Polls once a step that wakes itself so often. Gives its steps, its task's wakes, its waker.
    fn poll(self_wakes: usize) -> (usize, Arc<Wakes>, Waker) {
        let (steps, wakes, kept) = (Cell::new(0), Arc::<Wakes>::default(), RefCell::new(None));
        let driven = pin!(drive(|cx| {
            kept.replace(Some(cx.waker().clone()));
            if steps.replace(steps.get() + 1) < self_wakes {
                cx.waker().wake_by_ref();
            }
            Poll::<()>::Pending
        }));
        assert!(driven.poll(&mut Context::from_waker(&wakes.clone().into())).is_pending());
        (steps.get(), wakes, kept.take().unwrap())
    }

    #[test]
    fn only_a_wake_from_outside_a_step_reaches_the_task() {
        let (steps, wakes, waker) = poll(1);
        assert_eq!((steps, wakes.0.load(SeqCst)), (2, 0));
        waker.wake();
        assert_eq!(wakes.0.load(SeqCst), 1);
    }

    #[test]
    fn a_step_that_never_rests_yields_and_is_not_forgotten() {
        let (steps, wakes, _) = poll(usize::MAX);
        assert_eq!((steps, wakes.0.load(SeqCst)), (ROUNDS, 1));
    }
}
