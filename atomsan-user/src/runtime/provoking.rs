//! The host's side of `--provoke` in one process.

use atomsan_common::channel::Channel;
use atomsan_engine::Violation;

use super::context::Context;
use super::names::ProcessNames;

#[derive(Default)]
pub(super) struct Provoking {}

impl Provoking {
    /// Called before the settings are written and checking is switched on.
    pub fn start(&mut self, _context: &Context, _channel: &Channel) {}

    /// Takes the words of a `Message::Provoking`.
    pub fn take(&mut self, _words: &[u64], _names: &mut ProcessNames) {}

    /// Called for each violation as it arrives.
    pub fn violation(&mut self, _violation: &Violation) {}
}
