//! The thread that reads all of a process's change streams. With a thread for each, many would
//! spend more time in waking than in reading.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::{Arc, Mutex, Weak};
use std::task::{Wake, Waker};
use std::thread;
use std::time::Instant;

use mio::event::Event;
use mio::{Events, Poll, Registry, Token};

use crate::network::WAKER;
use crate::sync::lock;

/// What the thread runs. It is dropped when it has ended, or when the thread has failed.
pub(super) trait Reader: Send {
    fn handle_event(&mut self, event: &Event);

    fn turn(&mut self) -> Next;
}

/// When a reader needs another turn, besides on an event and when it is woken.
pub(super) enum Next {
    At(Instant),
    WhenWoken,
    Never,
}

/// What a reader needs in order to be woken.
pub(super) struct Place {
    pub registry: Arc<Registry>,
    pub token: Token,
    pub waker: Waker,
}

struct Inbox {
    registry: Arc<Registry>,
    waker: mio::Waker,
    news: Mutex<News>,
}

#[derive(Default)]
struct News {
    added: Vec<(Token, Box<dyn Reader>)>,
    woken: Vec<Token>,
    tokens: usize,
    has_ended: bool,
}

struct ReaderWaker(Weak<Inbox>, Token);

impl Wake for ReaderWaker {
    fn wake(self: Arc<Self>) {
        if let Some(inbox) = self.0.upgrade() {
            lock(&inbox.news).woken.push(self.1);
            // This adds to an eventfd that lives as long as `inbox`, which cannot fail.
            let _ = inbox.waker.wake();
        }
    }
}

/// Has the thread run the reader that `make` returns, and returns that one's waker. The thread
/// starts with the first reader, and ends with the last.
pub(super) fn add(make: impl FnOnce(Place) -> Box<dyn Reader>) -> io::Result<Waker> {
    static RUNNING: Mutex<Weak<Inbox>> = Mutex::new(Weak::new());
    let mut running = lock(&RUNNING);
    if let Some(inbox) = running.upgrade()
        && let mut news = lock(&inbox.news)
        && !news.has_ended
    {
        let waker = inbox.add(&mut news, make);
        return inbox.waker.wake().map(|()| waker);
    }
    let poll = Poll::new()?;
    let inbox = Arc::new(Inbox {
        registry: poll.registry().try_clone()?.into(),
        waker: mio::Waker::new(poll.registry(), WAKER)?,
        news: Mutex::default(),
    });
    let waker = inbox.add(&mut lock(&inbox.news), make);
    *running = Arc::downgrade(&inbox);
    let mut readers = Readers {
        inbox,
        all: BTreeMap::new(),
    };
    let builder = thread::Builder::new().name("baton-watch".into());
    builder.spawn(move || {
        if let Err(error) = readers.run(poll) {
            tracing::error!(%error, "the watches cannot wait on their sockets, and end");
        }
    })?;
    Ok(waker)
}

impl Inbox {
    fn add(
        self: &Arc<Self>,
        news: &mut News,
        make: impl FnOnce(Place) -> Box<dyn Reader>,
    ) -> Waker {
        let token = Token(news.tokens);
        news.tokens += 1;
        let waker = Waker::from(Arc::new(ReaderWaker(Arc::downgrade(self), token)));
        let place = Place {
            registry: self.registry.clone(),
            token,
            waker: waker.clone(),
        };
        news.added.push((token, make(place)));
        news.woken.push(token);
        waker
    }
}

struct Readers {
    inbox: Arc<Inbox>,
    /// Each with its deadline.
    all: BTreeMap<Token, (Box<dyn Reader>, Option<Instant>)>,
}

impl Readers {
    fn run(&mut self, mut poll: Poll) -> io::Result<()> {
        let (mut events, mut due) = (Events::with_capacity(256), Vec::new());
        // No deadline is earlier. They mostly move away, so the readers are seldom gone through.
        let mut soonest = None::<Instant>;
        while self.take_news(&mut due) {
            let now = Instant::now();
            if soonest.is_some_and(|it| it <= now) {
                let deadlines = self
                    .all
                    .iter()
                    .filter_map(|(&token, it)| Some((token, it.1?)));
                due.extend(deadlines.clone().filter(|it| it.1 <= now).map(|it| it.0));
                soonest = deadlines.map(|it| it.1).filter(|&it| it > now).min();
            }
            for token in due.drain(..) {
                soonest = soonest.into_iter().chain(self.turn(token)).min();
            }
            if self.all.is_empty() {
                continue;
            }
            match poll.poll(
                &mut events,
                soonest.map(|it| it.saturating_duration_since(Instant::now())),
            ) {
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
            for event in &events {
                if let Some((reader, _)) = self.all.get_mut(&event.token()) {
                    reader.handle_event(event);
                    due.push(event.token());
                }
            }
        }
        Ok(())
    }

    /// Returns whether any reader is left.
    fn take_news(&mut self, due: &mut Vec<Token>) -> bool {
        let mut news = lock(&self.inbox.news);
        (self.all).extend(news.added.drain(..).map(|(token, it)| (token, (it, None))));
        due.append(&mut news.woken);
        news.has_ended = self.all.is_empty();
        !news.has_ended
    }

    /// Returns the reader's deadline.
    fn turn(&mut self, token: Token) -> Option<Instant> {
        let (reader, deadline) = self.all.get_mut(&token)?;
        *deadline = match reader.turn() {
            Next::At(time) => Some(time),
            Next::WhenWoken => None,
            Next::Never => return self.all.remove(&token).and(None),
        };
        *deadline
    }
}

/// After a failure, or a panic in a waker, later readers need another thread.
impl Drop for Readers {
    fn drop(&mut self) {
        let mut news = lock(&self.inbox.news);
        news.has_ended = true;
        let added = std::mem::take(&mut news.added);
        drop(news);
        drop(added);
    }
}
