//! A queue of connections, by their indexes.

use std::collections::VecDeque;

/// Connections that wait for something, each at most once, in the order that they came.
#[derive(Default)]
pub(super) struct WaitQueue {
    pub indexes: VecDeque<usize>,
    is_in: Vec<bool>,
}

impl WaitQueue {
    pub fn push(&mut self, index: usize) {
        self.is_in.resize(self.is_in.len().max(index + 1), false);
        if !std::mem::replace(&mut self.is_in[index], true) {
            self.indexes.push_back(index);
        }
    }

    pub fn pop(&mut self) -> Option<usize> {
        (self.indexes.pop_front()).inspect(|&index| self.is_in[index] = false)
    }
}
