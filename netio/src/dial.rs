//! Connecting and shaking hands on a glommio executor.

use std::future::poll_fn;
use std::io;
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use futures_lite::FutureExt;
use rustix::io::Errno;

use crate::internal::{BlockingJob, Raw, Resolver, outgoing_socket, refuse_self_connection};
use crate::reactor::Direction;
use crate::socket::Socket;
use crate::source::{Source, sleep};
use crate::{Connection, Credentials, Dialing, Error, Hello, Levels, Limits, Stream, Welcome};

/// Connects to `address` and shakes hands, all within `timeout`.
///
/// # Panics
///
/// Outside a glommio executor.
pub async fn dial(
    address: &str,
    hello: &Hello,
    credentials: &Credentials,
    limits: Limits,
    timeout: Duration,
) -> Result<(Connection, Welcome), Error> {
    dial_with_levels(address, hello, credentials, Levels::FIRST, limits, timeout).await
}

/// Like [`dial`], and says `levels`. The node's are then [`Connection::peer_levels`].
pub async fn dial_with_levels(
    address: &str,
    hello: &Hello,
    credentials: &Credentials,
    levels: Levels,
    limits: Limits,
    timeout: Duration,
) -> Result<(Connection, Welcome), Error> {
    let start = Instant::now();
    let mut resolver = Resolver::new(address);
    let failed = |cause| Error::connect(address, cause);
    let found = poll_fn(|cx| resolver.poll(cx, start).map_err(failed));
    let targets = found.or(expire(timeout, timeout)).await?;

    let mut failure = Error::TimedOut(timeout);
    for (tried, &target) in targets.iter().enumerate() {
        // An address that swallows packets must leave time for the others.
        let share = timeout.saturating_sub(start.elapsed()) / (targets.len() - tried) as u32;
        let attempt = dial_once(address, target, hello, credentials, levels, limits);
        match attempt.or(expire(share, timeout)).await {
            Err(error @ (Error::Connect { .. } | Error::TimedOut(_))) => failure = error,
            result => return result,
        }
    }
    Err(failure)
}

async fn expire<T>(after: Duration, reported: Duration) -> Result<T, Error> {
    sleep(after).await;
    Err(Error::TimedOut(reported))
}

/// One attempt at `target`, which `address` resolved to, with no deadline.
pub(crate) async fn dial_once(
    address: &str,
    target: SocketAddr,
    hello: &Hello,
    credentials: &Credentials,
    levels: Levels,
    limits: Limits,
) -> Result<(Connection, Welcome), Error> {
    let connected = connect(target).await;
    let stream = connected.map_err(|cause| Error::connect(address, cause))?;
    let dialing = Dialing::with_levels(address, hello, credentials, levels)?;
    let (socket, welcome) = match credentials.tls {
        None => handshake_inline(stream, dialing).await?,
        Some(_) => handshake_on_thread(stream, dialing).await?,
    };
    Ok((Connection::over(socket, limits), welcome))
}

/// Sends a [`Dialing::notice`]. Nothing depends on whether it arrives.
pub(crate) async fn notify(target: Option<SocketAddr>, notice: Result<Dialing, Error>) {
    if let (Some(target), Ok(notice)) = (target, notice)
        && let Ok(stream) = connect(target).await
    {
        let _ = handshake_inline(stream, notice).await;
    }
}

async fn handshake_inline(
    stream: TcpStream,
    mut dialing: Dialing,
) -> Result<(Socket, Welcome), Error> {
    let mut socket = Socket::new(stream.into());
    // A new socket's buffer is far larger than a handshake, so only reads can block.
    let mut advance = |socket: &mut Socket| {
        let outcome = dialing.advance(&mut socket.stream).transpose();
        outcome.ok_or_else(|| io::ErrorKind::WouldBlock.into())
    };
    let welcome = poll_fn(|cx| socket.poll_read(cx, &mut advance)).await??;
    Ok((socket, welcome))
}

/// The signatures of a TLS handshake take too long for an executor, so it gets a thread.
async fn handshake_on_thread(
    stream: TcpStream,
    mut dialing: Dialing,
) -> Result<(Socket, Welcome), Error> {
    stream.set_nonblocking(false)?;
    let mut abandon = HangUp(Some(stream.try_clone()?));
    let mut job = BlockingJob::start("baton-tls", move || {
        let mut stream = Stream::from(Raw(stream));
        let welcome = dialing.advance(&mut stream)?;
        let welcome = welcome.expect("a blocking socket with no timeout waits");
        Ok::<_, Error>((stream.map(|raw| raw.0), welcome))
    });
    let (stream, welcome) = poll_fn(|cx| job.poll(cx)).await?;
    stream.get_ref().set_nonblocking(true)?;
    abandon.0 = None;
    Ok((Socket::new(stream), welcome))
}

/// Frees the thread that waits on this socket, when its attempt is given up.
struct HangUp(Option<TcpStream>);

impl Drop for HangUp {
    fn drop(&mut self) {
        if let Some(stream) = &self.0 {
            // This fails only if the connection is gone already.
            let _ = stream.shutdown(Shutdown::Both);
        }
    }
}

async fn connect(target: SocketAddr) -> io::Result<TcpStream> {
    let socket = outgoing_socket(target)?;
    socket.set_nonblocking(true)?;
    match socket.connect(&target.into()) {
        Err(error) if Errno::from_io_error(&error) == Some(Errno::INPROGRESS) => {}
        result => result?,
    }
    let mut source = Source::new(socket.as_raw_fd());
    poll_fn(move |cx| source.poll(Direction::Write, cx)).await?;
    if let Some(error) = socket.take_error()? {
        return Err(error);
    }
    refuse_self_connection(&socket)?;
    Ok(socket.into())
}
