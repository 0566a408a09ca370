//! How long a node may be silent.
//!
//! A node that keeps the client informed is left once it has been silent for a little longer than
//! it has lately been. Any other has the client's whole patience.

use std::time::Duration;

use baton_core::{Countdown, Moment};

use super::job::Options;

/// A node speaks within 8 ms. The rest is for a process that has to wait for a core.
const LEAST: Duration = Duration::from_millis(26);

/// How long the coordinator gets to greet a client that has left a working node for it.
const MOVE: Duration = Duration::from_millis(250);

/// A node cannot know of a request before it has all of it. This is for a link of 80 Mbit/s.
const PER_BYTE: Duration = Duration::from_nanos(100);

/// A silence counts for one or two periods of this length.
const PERIOD: Duration = Duration::from_secs(1);

/// A wait for a node to speak.
#[derive(Clone, Copy, Debug)]
pub(super) struct Wait {
    since: Duration,
    pub length: Duration,
    /// If it is shorter than the client's patience.
    early: Option<Countdown>,
}

impl Wait {
    pub fn is_early(&self) -> bool {
        self.early.is_some()
    }

    /// When to ask [`Self::has_ended`].
    pub fn next(&self) -> Duration {
        (self.early).map_or(self.since.saturating_add(self.length), |it| it.next().0)
    }

    pub fn has_ended(&mut self, now: Duration) -> bool {
        match &mut self.early {
            Some(countdown) => countdown.has_ended(Moment(now)),
            None => self.next() <= now,
        }
    }
}

#[derive(Debug)]
pub(super) struct Patience {
    most: Duration,
    is_adaptive: bool,
    /// What the current node has said of its next word, if it keeps the client informed.
    promised: Option<Duration>,
    /// The longest silences of the last period and of this one, and when this one began.
    longest: ([Duration; 2], Duration),
    greeting: Duration,
    /// The largest request since the node last owed nothing.
    request_bytes: usize,
    /// The nodes that it has left early since its last answer. Each doubles the next wait.
    left: u32,
}

impl Patience {
    pub fn new(options: &Options) -> Self {
        Self {
            most: options.patience,
            is_adaptive: options.is_adaptive(),
            promised: None,
            longest: Default::default(),
            greeting: LEAST,
            request_bytes: 0,
            left: 0,
        }
    }

    pub fn is_adaptive(&self) -> bool {
        self.is_adaptive
    }

    /// A new connection begins.
    pub fn for_greeting(&mut self, now: Duration) -> Wait {
        self.promised = None;
        self.wait(now, self.is_adaptive.then_some(self.greeting))
    }

    /// The same for a move from a working node. Another node's greeting says nothing of this one's.
    pub fn for_move(&mut self, now: Duration) -> Wait {
        self.promised = None;
        Wait {
            since: now,
            length: self.most.min(MOVE),
            early: None,
        }
    }

    pub fn on_greeting(&mut self, wait: Wait, now: Duration) {
        self.greeting = LEAST.max(2 * now.saturating_sub(wait.since));
    }

    pub fn for_word(&self, now: Duration) -> Wait {
        let ([earlier, later], _) = self.longest;
        let usual = LEAST.max(earlier.max(later) * 3 / 2) + PER_BYTE * self.request_bytes as u32;
        self.wait(
            now.max(self.promised.unwrap_or(now)),
            self.promised.map(|_| usual),
        )
    }

    /// A request of `bytes` goes out. Returns whether the node may need longer for that.
    pub fn on_request(&mut self, bytes: usize) -> bool {
        let is_larger = bytes > self.request_bytes;
        self.request_bytes = self.request_bytes.max(bytes);
        is_larger && self.promised.is_some()
    }

    /// The node has spoken, after `wait` if it owed an answer.
    pub fn on_word(&mut self, wait: Option<Wait>, owes_more: bool, now: Duration) {
        let (longest, began) = &mut self.longest;
        if let Some(wait) = wait {
            if now >= *began + PERIOD {
                (*longest, *began) = ([longest[1], Duration::ZERO], now);
            }
            longest[1] = longest[1].max(now.saturating_sub(wait.since));
        }
        if !owes_more {
            self.request_bytes = 0;
        }
    }

    /// The node will speak again within `time`. The least wait allows for a short one.
    pub fn on_promise(&mut self, time: Duration, now: Duration) {
        self.promised = Some(now + time.min(self.most).saturating_sub(LEAST / 3));
    }

    pub fn on_left_early(&mut self) {
        self.left += 1;
    }

    pub fn on_served(&mut self) {
        self.left = 0;
    }

    fn wait(&self, since: Duration, usual: Option<Duration>) -> Wait {
        let doubled = usual.map(|it| it.saturating_mul(1 << self.left.min(16)));
        let early = doubled.filter(|&it| it < self.most);
        Wait {
            since,
            length: early.unwrap_or(self.most),
            early: early.map(|it| Countdown::new(Moment(since), it)),
        }
    }
}

/// How soon after a request goes out its session may need to look at the clock.
pub fn shortest_timer(options: &Options) -> Duration {
    let fixed = options.patience.min(options.timeout);
    if options.is_adaptive() {
        fixed.min(LEAST / 2)
    } else {
        fixed
    }
}
