//! Windows has no Ctrl-Z.

use std::io;

pub struct Suspension;

impl Suspension {
    pub fn hold() -> io::Result<Self> {
        Ok(Self)
    }

    pub fn serve(&self, _prepare: impl FnOnce()) -> io::Result<()> {
        Ok(())
    }

    pub fn is_in_background(&self) -> bool {
        false
    }
}
