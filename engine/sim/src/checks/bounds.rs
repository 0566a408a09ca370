//! Queues and caches stay within what the settings allow, and the region in
//! doubt within one window.

use baton_tuning::NodeId;

use crate::shape::{MOST_RUN_BYTES, Shape};
use baton_core::{Inspection, Regions};

/// The most that one request weighs in a queue, or adds to a batch in the cache.
const REQUEST_BYTES: usize = MOST_RUN_BYTES + 256;

pub struct Bounds {
    window: u64,
    cached_bytes: usize,
    unsynced_bytes: usize,
    request_bytes: usize,
}

impl Bounds {
    pub fn new(shape: &Shape) -> Self {
        let settings = &shape.settings;
        let batch = settings.batching.batch_bytes + REQUEST_BYTES;
        let window = settings.batching.window as usize * batch;
        let request_bytes = settings.limits.in_flight_bytes + REQUEST_BYTES;
        // The disk counts as backed up at two caches, and one more answer may just get in.
        let unsynced_bytes = 3 * settings.log.cache_bytes + 2 * window;
        Self {
            window: shape.window(),
            cached_bytes: settings.log.cache_bytes + window + 3 * unsynced_bytes,
            unsynced_bytes,
            request_bytes,
        }
    }

    pub fn on_activation(&self, regions: Regions) {
        assert!(
            regions.free - regions.decided <= self.window,
            "doubt: {regions:?} spans more than a window of {}",
            self.window
        );
    }

    pub fn on_load(&self, node: NodeId, members: usize, load: Inspection) {
        assert!(
            load.cached_bytes <= self.cached_bytes
                && load.unsynced_bytes <= self.unsynced_bytes
                && load.request_bytes <= self.request_bytes
                && load.queued_bytes <= (members + 2) * self.request_bytes,
            "bounds: node {node} holds {load:?}"
        );
    }
}
