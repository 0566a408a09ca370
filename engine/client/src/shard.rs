//! One shard's session, joined to a socket.

use std::time::Duration;

use baton_transport::{Error, Service};
use baton_tuning::ShardId;
use mio::Token;
use mio::event::Event;

use crate::connection::Connection;
use crate::inbox::{Kind, Pending};
use crate::network::Network;
use crate::session::{Link, Options, Session};

pub(crate) struct ShardClient {
    pub shard: ShardId,
    pub session: Session<Pending>,
    connection: Option<Connection>,
}

impl ShardClient {
    pub fn new(shard: ShardId, options: &Options) -> Self {
        Self {
            shard,
            session: Session::new(options),
            connection: None,
        }
    }

    pub fn handle_event(&mut self, event: &Event) {
        if let Some(connection) = &mut self.connection {
            connection.handle_event(event);
        }
    }

    pub fn is_readable(&self) -> bool {
        (self.connection.as_ref()).is_some_and(Connection::is_readable)
    }

    /// Whether a new run of this kind would have to wait behind others.
    pub fn is_backed_up(&self, kind: Kind) -> bool {
        match kind {
            Kind::Write => self.session.has_unsent_writes(),
            Kind::Read => self.session.has_unsent_reads(),
        }
    }

    /// Reads, and only then looks at the time: after this process was paused,
    /// the answers may long have been there.
    pub fn receive(&mut self, now: Duration, network: &mut Network) {
        if let Err(error) = self.read(now, network) {
            self.fail(now, error);
        }
        self.session.handle_timeout(now);
    }

    /// Carries out what the session wants, as far as the socket allows.
    pub fn transmit(&mut self, now: Duration, network: &mut Network) {
        while let Err(error) = self.relink(now, network).and_then(|_| self.write(now)) {
            self.fail(now, error);
        }
    }

    /// Ends the session. If the request is lost, the session expires in time.
    pub fn close(&mut self) {
        if let Some((request, mut connection)) = self.session.close().zip(self.connection.take()) {
            connection.send(&request);
            let _ = connection.flush();
        }
    }

    fn read(&mut self, now: Duration, network: &mut Network) -> Result<(), Error> {
        let Some(connection) = &mut self.connection else {
            return Ok(());
        };
        if !connection.receive(network)? {
            return Ok(());
        }
        self.session.handle_activity(now);
        while let Some(connection) = &mut self.connection
            && let Some(response) = connection.next_response()?
        {
            if let Some(level) = connection.level().filter(|_| !self.session.is_ready()) {
                self.session.handle_welcome(level);
            }
            self.session.handle_response(now, response);
            if self.relink(now, network)? {
                break;
            }
        }
        Ok(())
    }

    /// Says whether the connection has changed.
    fn relink(&mut self, now: Duration, network: &mut Network) -> Result<bool, Error> {
        let mut changed = false;
        while let Some(link) = self.session.poll_link(now) {
            changed = true;
            self.connection = None;
            if let Link::Connect(node) = link {
                let token = Token(self.shard.get().into());
                let connection =
                    Connection::new(network, token, node, Service::Client, self.shard)?;
                self.connection.insert(connection).receive(network)?;
            }
        }
        Ok(changed)
    }

    fn write(&mut self, now: Duration) -> Result<(), Error> {
        let Some(connection) = &mut self.connection else {
            return Ok(());
        };
        loop {
            while !connection.is_full()
                && let Some(request) = self.session.poll_request(now)
            {
                connection.send(&request);
            }
            let was_full = connection.is_full();
            connection.flush()?;
            if !was_full || connection.is_full() {
                return Ok(());
            }
        }
    }

    fn fail(&mut self, now: Duration, error: Error) {
        tracing::debug!(shard = %self.shard, %error, "the client lost a connection");
        self.connection = None;
        self.session.handle_failure(now, error.into());
    }
}
