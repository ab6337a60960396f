//! Ctrl-Z on Unix.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use signal_hook::consts::SIGTSTP;
use signal_hook::{flag, low_level};

/// Holds Ctrl-Z back until it is dropped, so that the terminal can be given back first.
pub struct Suspension {
    is_asked: Arc<AtomicBool>,
    is_over: Arc<AtomicBool>,
}

impl Suspension {
    pub fn hold() -> io::Result<Self> {
        let held = Self { is_asked: Arc::default(), is_over: Arc::default() };
        flag::register_conditional_default(SIGTSTP, Arc::clone(&held.is_over))?;
        flag::register(SIGTSTP, Arc::clone(&held.is_asked))?;
        Ok(held)
    }

    /// If Ctrl-Z was pressed, calls `prepare` and stops the process. Returns once the process goes on.
    pub fn serve(&self, prepare: impl FnOnce()) -> io::Result<()> {
        if !self.is_asked.swap(false, Ordering::SeqCst) {
            return Ok(());
        }
        prepare();
        low_level::emulate_default_handler(SIGTSTP)
    }

    /// Whether the terminal is another's, as after `bg`.
    pub fn is_in_background(&self) -> bool {
        rustix::termios::tcgetpgrp(io::stderr()).is_ok_and(|owner| owner != rustix::process::getpgrp())
    }
}

impl Drop for Suspension {
    fn drop(&mut self) {
        self.is_over.store(true, Ordering::SeqCst);
    }
}
