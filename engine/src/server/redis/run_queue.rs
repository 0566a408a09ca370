//! The runs of all threads for one shard, on the thread of that shard.

use std::collections::VecDeque;
use std::task::Context;
use std::time::Duration;

use baton_client::{Cause, ClientError};
use baton_core::protocol::Run;

use super::channel::Channel;
use super::mail::{Mail, Mailboxes, RunInfo};
use super::shard_ops::Path;

/// The most room in flight, unless one run alone has more. Replicas keep 4 MiB
/// of a session's replies, so within this a retry always finds its own.
const FLIGHT_ROOM: usize = 7 << 19;

struct Waiting {
    run: Run,
    info: RunInfo,
    /// Its time in the session counts from here too.
    came: Duration,
}

pub(super) struct RunQueue {
    channel: Channel<RunInfo>,
    /// A connection has a few series here at most.
    waiting: VecDeque<Waiting>,
    room_in_flight: usize,
    timeout: Duration,
}

impl RunQueue {
    pub fn new(channel: Channel<RunInfo>, timeout: Duration) -> Self {
        Self {
            channel,
            waiting: VecDeque::new(),
            room_in_flight: 0,
            timeout,
        }
    }

    pub fn push(&mut self, now: Duration, run: Run, info: RunInfo) {
        let came = now;
        self.waiting.push_back(Waiting { run, info, came });
    }

    /// Takes in the shard's responses, and mails back the runs that have ended.
    pub fn receive(&mut self, cx: &mut Context<'_>, now: Duration, mail: &Mailboxes) {
        self.channel.receive(cx, now);
        self.complete(now, mail);
    }

    /// Sends the runs that there is room for.
    pub fn transmit(&mut self, cx: &mut Context<'_>, now: Duration, mail: &Mailboxes) {
        loop {
            self.release();
            self.channel.transmit(cx, now);
            let room = self.room_in_flight;
            self.complete(now, mail);
            if self.room_in_flight == room {
                return;
            }
        }
    }

    /// When to receive and transmit even if nothing wakes the task.
    pub fn deadline(&self) -> Option<Duration> {
        let waiting = self.waiting.front().map(|next| next.came + self.timeout);
        waiting.into_iter().chain(self.channel.deadline()).min()
    }

    pub fn close(&mut self, cx: &mut Context<'_>) {
        self.channel.close(cx);
    }

    fn release(&mut self) {
        while self.channel.takes_runs()
            && let Some(next) = self.waiting.pop_front_if(|next| {
                self.room_in_flight == 0 || self.room_in_flight + next.info.room <= FLIGHT_ROOM
            })
        {
            self.room_in_flight += next.info.room;
            let (session, count) = (&mut self.channel.session, next.info.requesters.len());
            match next.info.path {
                Path::Log => session.write(next.came, next.run, count, next.info),
                Path::Index => session.read(next.came, next.run, count, next.info),
            }
        }
    }

    fn complete(&mut self, now: Duration, mail: &Mailboxes) {
        while let Some((info, result)) = self.channel.session.poll_completion() {
            self.room_in_flight -= info.room;
            mail.post(info.thread, Mail::Ended(info, result));
        }
        while let Some(Waiting { info, .. }) = self
            .waiting
            .pop_front_if(|it| it.came + self.timeout <= now)
        {
            let error = ClientError::not_applied(Cause::TimedOut)
                .with_detail("earlier requests to the shard are still unanswered");
            mail.post(info.thread, Mail::Ended(info, Err(error)));
        }
    }
}
