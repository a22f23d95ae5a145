//! Whose code is at each return address. The host is asked the first time that one matters, which
//! saves it reading all of a program's debug information.

use alloc::collections::BTreeMap;

use atomsan_common::channel::{Message, flag};
use atomsan_common::model::Code;

use super::Session;
use crate::sys::lock::Mutex;

#[derive(Default)]
pub struct KnownCode(Mutex<BTreeMap<u64, Code>>);

impl KnownCode {
    pub fn at(&self, session: &Session, return_address: u64) -> Code {
        if !session.has(flag::CLASSIFIES) {
            return Code::USER;
        }
        if let Some(code) = self.0.lock().get(&return_address) {
            return *code;
        }
        let question = Message::Classify(return_address);
        let ask = || session.process.link.ask_for_value(session.id, &question);
        let answer = match &session.scheduler {
            Some(scheduler) => scheduler.clock.stopped(ask),
            None => ask(),
        };
        let code = answer.map_or(Code::USER, Code::from_bits);
        self.0.lock().insert(return_address, code);
        code
    }

    pub fn clear(&self) {
        self.0.lock().clear();
    }
}
