//! Locks that survive a panic.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// After a panic on the client's thread, the locks must still serve to fail what is left.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
