//! Locks that outlive a panic.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// One thread's panic must not take the server's other tests with it.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
