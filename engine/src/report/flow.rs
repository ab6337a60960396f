//! The two sides of a stream.

/// What this end does with a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    /// It sends.
    Sending,
    /// It receives.
    Receiving,
}
