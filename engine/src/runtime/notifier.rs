//! Waking a thread's one task, from anywhere.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};
use std::task::{Wake, Waker};

/// A notification during the task's turn is only noted, so it costs no system call and
/// does not keep the task runnable.
#[derive(Debug, Default)]
pub(crate) struct Notifier {
    task: OnceLock<Waker>,
    notified: AtomicBool,
    in_turn: AtomicBool,
    registered: AtomicBool,
    idle: AtomicBool,
}

/// Lasts while an executor waits for notifications.
pub(super) struct Registration<'a>(&'a Notifier);

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.0.registered.store(false, SeqCst);
    }
}

impl Notifier {
    pub fn notify(&self) {
        // Either this sees the turn over, or `end_turn` sees the notification.
        if !self.notified.swap(true, SeqCst) && !self.in_turn.load(SeqCst) {
            self.wake_executor();
        }
    }

    /// Wakes the executor even if the task is scheduled already.
    pub fn wake_executor(&self) {
        if let Some(task) = self.task.get() {
            task.wake_by_ref();
        }
    }

    /// A thread with no timer that is due soon can do with fewer ticks.
    pub fn set_idle(&self, idle: bool) {
        self.idle.store(idle, SeqCst);
    }

    pub fn is_idle(&self) -> bool {
        self.idle.load(SeqCst)
    }

    pub fn is_registered(&self) -> bool {
        self.registered.load(SeqCst)
    }

    pub(super) fn register(&self) -> Registration<'_> {
        self.registered.store(true, SeqCst);
        Registration(self)
    }

    pub(super) fn begin_turn(&self, task: &Waker) {
        self.task.get_or_init(|| task.clone());
        self.in_turn.store(true, SeqCst);
    }

    pub(super) fn clear(&self) {
        // A swap, so that the pass sees whatever was queued before the notification.
        self.notified.swap(false, SeqCst);
    }

    pub(super) fn is_notified(&self) -> bool {
        self.notified.load(SeqCst)
    }

    /// Returns whether it was notified since it was last cleared.
    pub(super) fn end_turn(&self) -> bool {
        self.in_turn.store(false, SeqCst);
        self.is_notified()
    }
}

impl Wake for Notifier {
    fn wake(self: Arc<Self>) {
        self.notify();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.notify();
    }
}
