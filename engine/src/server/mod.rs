//! The end that is asked for tests: many at once, of either protocol.

mod bind;
mod dispatch;

pub use bind::Server;
