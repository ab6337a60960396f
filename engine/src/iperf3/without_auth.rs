//! The login of a build without the `auth` feature: an error that says so.

use crate::error::{Error, ErrorKind, Result};
use crate::plan::{Credentials, ServerAuth};

fn lacking<T>() -> Result<T> {
    Err(Error::new(
        ErrorKind::Unsupported,
        "this build has no authentication; build it with the `auth` feature",
    ))
}

pub(crate) fn token(_credentials: &Credentials) -> Result<String> {
    lacking()
}

pub(crate) enum Verifier {}

impl Verifier {
    pub fn load(_settings: &ServerAuth) -> Result<Self> {
        lacking()
    }

    pub fn verify(&self, _token: Option<&str>) -> Result<()> {
        match *self {}
    }
}
