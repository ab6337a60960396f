//! The login of a build without the `auth` feature: an error that says so.

use crate::error::{Error, ErrorKind, Result};
use crate::plan::{Credentials, ServerAuth};
use crate::units::Stamp;

fn lacking<T>() -> Result<T> {
    Err(Error::new(
        ErrorKind::Unsupported,
        "this build has no authentication; build it with the `auth` feature",
    ))
}

pub(crate) enum Login {}

impl Login {
    pub fn new(_credentials: &Credentials, _pem: &str) -> Result<Self> {
        lacking()
    }

    pub fn token(&self, _now: Stamp) -> Result<String> {
        match *self {}
    }
}

pub(crate) enum Verifier {}

impl Verifier {
    pub fn new(_settings: &ServerAuth, _pem: &str, _users: &str) -> Result<Self> {
        lacking()
    }

    pub fn verify(&self, _token: Option<&str>, _users: &str, _now: Stamp) -> Result<()> {
        match *self {}
    }
}
