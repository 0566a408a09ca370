//! What both sides of the comparison share: the state, the writes, and the measuring.

use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

/// A key and a value, of eight bytes each.
pub type Write = [u8; 16];

/// The replicated state.
#[derive(Clone, Default)]
pub struct Map {
    pub entries: FxHashMap<u64, u64>,
    pub writes: u64,
}

impl Map {
    #[inline]
    pub fn apply(&mut self, write: &Write) {
        let pair = u128::from_le_bytes(*write);
        self.entries.insert(pair as u64, (pair >> 64) as u64);
        self.writes += 1;
    }

    /// How many writes it has applied, and a digest of its entries.
    pub fn summary(&self) -> [u8; 16] {
        let products = (self.entries.iter()).map(|(key, value)| (2 * key + 1).wrapping_mul(*value));
        let digest = products.fold(0, u64::wrapping_add);
        (u128::from(digest) << 64 | u128::from(self.writes)).to_le_bytes()
    }
}

/// Endless writes to 100,000 random keys.
pub struct Writes(u64);

impl Default for Writes {
    fn default() -> Self {
        Self(0x9e37_79b9_7f4a_7c15)
    }
}

impl Writes {
    #[inline]
    pub fn draw(&mut self) -> Write {
        self.0 ^= self.0 << 13;
        self.0 ^= self.0 >> 7;
        self.0 ^= self.0 << 17;
        let key = ((self.0 >> 32) * 100_000) >> 32;
        (u128::from(self.0) << 64 | u128::from(key)).to_le_bytes()
    }
}

/// A closed loop, which is measured after a warm-up of a quarter of its time.
pub struct Load {
    /// Writes in a batch.
    pub batch: usize,
    /// Batches in flight.
    pub window: usize,
    from: Instant,
    to: Instant,
    acknowledged: u64,
    latencies: Vec<Duration>,
}

impl Load {
    /// Starts the load that `SECONDS WRITES_PER_BATCH WRITES_IN_FLIGHT` describes.
    pub fn start(arguments: &[String]) -> Self {
        let time = Duration::from_secs_f64(arguments[0].parse().expect("seconds"));
        let [batch, in_flight] = [1, 2].map(|at| arguments[at].parse().expect("a count"));
        let from = Instant::now() + time / 4;
        Self {
            batch,
            window: usize::max(in_flight / batch, 1),
            from,
            to: from + time,
            acknowledged: 0,
            latencies: Vec::new(),
        }
    }

    pub fn is_over(&self) -> bool {
        Instant::now() >= self.to
    }

    /// A batch that was `sent` then has been acknowledged.
    pub fn record(&mut self, sent: Instant) {
        let now = Instant::now();
        self.acknowledged += self.batch as u64;
        if (self.from..self.to).contains(&now) {
            self.latencies.push(now - sent);
        }
    }

    /// Prints the figures as JSON, once the [summaries](Map::summary) of all replicas agree and
    /// count exactly the acknowledged writes.
    pub fn finish(mut self, mut summaries: impl FnMut() -> Vec<[u8; 16]>) {
        let deadline = Instant::now() + Duration::from_secs(5);
        loop {
            let all = summaries();
            let writes = u128::from_le_bytes(all[0]) as u64;
            if writes == self.acknowledged && all.iter().all(|it| *it == all[0]) {
                break;
            }
            assert!(Instant::now() < deadline, "the replicas differ: {all:?}");
            std::thread::sleep(Duration::from_millis(20));
        }
        let count = self.latencies.len();
        assert!(count > 0, "nothing was acknowledged");
        self.latencies.sort_unstable();
        let millis = |share: usize| self.latencies[(count - 1) * share / 100].as_secs_f64() * 1e3;
        let rate = (count * self.batch) as f64 / (self.to - self.from).as_secs_f64();
        let (p50, p99) = (millis(50), millis(99));
        println!(r#"{{"rate": {rate:.0}, "p50": {p50:.4}, "p99": {p99:.4}}}"#);
    }
}
