//! Messages that wait for their subscribers. Those of one thread share the bytes of each.

use std::cell::Cell;
use std::rc::Rc;

/// What all the messages that wait on one thread take.
#[derive(Clone, Default)]
pub(in crate::server::redis) struct WaitingBytes(Rc<Cell<usize>>);

impl WaitingBytes {
    pub fn get(&self) -> usize {
        self.0.get()
    }
}

struct Shared {
    bytes: Box<[u8]>,
    waiting: WaitingBytes,
}

/// One subscriber's share in a message. It counts in [`WaitingBytes`] for as long as it lasts.
pub(in crate::server::redis) struct Pending(Rc<Shared>);

impl Pending {
    pub fn new(bytes: &[u8], waiting: &WaitingBytes) -> Self {
        waiting
            .0
            .update(|it| it + size_of::<Shared>() + bytes.len() + size_of::<Self>());
        let (bytes, waiting) = (bytes.into(), waiting.clone());
        Self(Rc::new(Shared { bytes, waiting }))
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0.bytes
    }
}

impl Clone for Pending {
    fn clone(&self) -> Self {
        self.0.waiting.0.update(|it| it + size_of::<Self>());
        Self(self.0.clone())
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        self.0.waiting.0.update(|it| it - size_of::<Self>());
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.waiting
            .0
            .update(|it| it - size_of::<Self>() - self.bytes.len());
    }
}
