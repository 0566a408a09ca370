//! `baton-netio`.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};
use std::{future::poll_fn, ops::Deref, os::fd::AsRawFd, thread};

use baton_netio::{
    Accepted, Authority, Blob, BlockingConnection, Breather, Chain, ClusterId, Connection,
    Credentials, Dialing, Disk, Dropped, Error, Frame, FrameQueue, FrameReader, Hello, Identity,
    Key, Limits, Link, LinkEvent, Listener, Local, Lock, Locks, PipeEnd, QueueFull, Refusal,
    Service, Stream, TlsClient, TlsError, TlsServer, Watch, Welcome, Wire,
};
use bytes::Bytes;
use rkyv::{Archive, Deserialize, Serialize, vec::ArchivedVec};

use crate::listing::*;

const _: u16 = baton_netio::PROTOCOL_VERSION;
const _: [u8; baton_netio::HELLO_BYTES] = [0; 160];
const _: [u8; baton_netio::ANSWER_BYTES] = [0; 160];
const _: () = assert!(baton_netio::MAX_CLUSTER_NAME_BYTES >= 64_usize);
const _: fn(u128) -> ClusterId = ClusterId;
const _: fn([u8; 16]) -> Disk = Disk;
const _: (Dropped, QueueFull) = (Dropped, QueueFull);
const _: fn() = || _ = (Message::write_body, Message::read_body);

implements! {
    Accepted: Shared, Debug;
    Authority, Chain, Frame, Key: Auto, Clone, Debug;
    Blob: Value, Default, Hash, Deref<Target = [u8]>, AsRef<[u8]>, From<Bytes>, From<Vec<u8>>;
    Blob: Wire, Archive<Archived = ArchivedVec<u8>>;
    BlockingConnection, Dialing, Listener, PipeEnd: Shared;
    Breather, Connection, Link, Watch<TcpStream>: Unpin;
    ClusterId: Value, Copy, Hash, Ord, Display;
    Connection: From<PipeEnd>;
    Credentials, Lock, Locks: Shared, Clone, Debug, Default;
    Disk: Value, Copy, Hash, Default;
    Dropped, QueueFull: Value, Copy, StdError;
    Error: Shared, StdError, From<io::Error>, From<rustls::Error>;
    FrameQueue, FrameReader, Identity: Auto;
    Hello, Local: Value;
    Limits, Welcome: Value, Copy;
    LinkEvent: Auto, Debug;
    Refusal, TlsError: Value, StdError;
    Service: Value, Copy, Hash;
    Stream, Stream<io::Empty>: Shared, Debug, Read, Write;
    Stream: From<TcpStream>;
    Stream<u8>: From<u8>;
    TlsClient, TlsServer: Shared, Clone, Debug;
}

structs! {
    Accepted { hello: Hello, stream: Stream<TcpStream> }
    Credentials { key: Option<Key>, tls: Option<TlsClient> }
    Hello {
        cluster: String, cluster_id: Option<ClusterId>, shards: u16, from: Option<u16>, disk: Disk,
        to: u16, service: Service, shard: u16
    }
    Limits { frame_bytes: usize, queue_bytes: usize }
    Local {
        cluster: String, cluster_id: Option<ClusterId>, shards: u16, node: u16, disk: Disk,
        peers: Vec<u16>
    }
    Lock { key: Option<Key>, tls: Option<TlsServer> }
    Locks { peers: Lock, clients: Lock, admins: Lock }
    Welcome { cluster_id: Option<ClusterId>, disk: Disk }
}

enums! {
    LinkEvent { Up(Disk), Frame(Frame), Down }
    Service { Peer, Recovery, Client, Admin, Founding, Backup }
}
enums! { non_exhaustive
    Error {
        Closed, Io(io::Error), TimedOut(Duration), Connect { address: String, cause: io::Error },
        AddressInUse(String), Bind { address: String, cause: io::Error }, Refused(Refusal),
        NotBaton, Unproven, Tls(String), FrameTooLarge { bytes: usize, limit: usize },
        Damaged(&'static str), Undecodable(String)
    }
    Refusal {
        Version { node: u16, caller: u16 }, WrongCluster { cluster: String }, WrongClusterId,
        WrongNode { node: u16, wanted: u16 }, WrongShards { node: u16, caller: u16 },
        NoSuchShard { shard: u16, shards: u16 }, UnknownPeer, NotFounded,
        TooManyConnections { limit: usize }, KeyNeeded, KeyNotSet, TlsNeeded, TlsNotSet,
        WrongSecret, WrongPassword, Other { code: u16 }
    }
    TlsError { NoCertificate, NoKey, Unusable(String) }
}

functions! {
    baton_netio {
        encode<T: Wire>(&T) -> Frame;
        decode<T: Wire>(&Frame) -> Result<T, Error>;
        dial(&'static str, &'static Hello, &'static Credentials, Limits, Duration)
            -> impl Future<Output = Result<(Connection, Welcome), Error>>;
        answer_to_bytes(&Result<Welcome, Refusal>) -> [u8; 160];
        parse_answer(&[u8; 160]) -> Result<Welcome, Error>;
    }
    Authority { from_pem(&[u8]) -> Result<Authority, TlsError>; }
    Blob { into_bytes(Blob) -> Bytes; slice_ref(&Blob, &[u8]) -> Blob; }
    BlockingConnection {
        dial(&str, &Hello, &Credentials, Limits, Duration)
            -> Result<(BlockingConnection, Welcome), Error>;
        send<T: Wire>(&mut BlockingConnection, &T) -> Result<(), Error>;
        recv<T: Wire>(&mut BlockingConnection, Duration) -> Result<T, Error>;
    }
    Breather { new() -> io::Result<Breather>; poll_breathe(&mut Breather, &mut Context); }
    Chain { from_pem(&[u8]) -> Result<Chain, TlsError>; }
    Connection {
        adopt(impl Into<Stream>, Limits) -> Connection;
        pair(Limits) -> (PipeEnd, PipeEnd);
        poll_recv(&mut Connection, &mut Context) -> Poll<Result<Frame, Error>>;
        send(&mut Connection, Frame) -> Result<(), QueueFull>;
        poll_flush(&mut Connection, &mut Context) -> Poll<Result<(), Error>>;
        queued_bytes(&Connection) -> usize;
        peer_addr(&Connection) -> Option<SocketAddr>;
    }
    Dialing {
        new(&str, &Hello, &Credentials) -> Result<Dialing, Error>;
        has_begun(&Dialing) -> bool;
        advance(&mut Dialing, &mut Stream<impl Read + Write>) -> Result<Option<Welcome>, Error>;
    }
    Error { is_rejection(&Error) -> bool; bind(&str, io::Error) -> Error; }
    Frame {
        from_bytes(&[u8]) -> Result<Frame, Error>;
        announced_len(&[u8]) -> Option<usize>;
        len(&Frame) -> usize;
        as_bytes(&Frame) -> &[u8];
    }
    FrameQueue {
        new(usize) -> FrameQueue;
        push(&mut FrameQueue, Frame) -> Result<(), QueueFull>;
        write_to(&mut FrameQueue, impl Write) -> io::Result<usize>;
        bytes(&FrameQueue) -> usize;
        is_empty(&FrameQueue) -> bool;
    }
    FrameReader {
        new(usize) -> FrameReader;
        fill(&mut FrameReader, impl Read) -> io::Result<usize>;
        next(&mut FrameReader) -> Result<Option<Frame>, Error>;
        capacity(&FrameReader) -> usize;
    }
    Hello { to_bytes(&Hello) -> [u8; 160]; parse(&[u8]) -> Result<Option<Hello>, Error>; }
    Identity { new(Chain, &[u8]) -> Result<Identity, TlsError>; }
    Key { new(&[u8]) -> Key; matches(&Key, &[u8]) -> bool; }
    Link {
        dialing(String, Hello, Credentials, Limits, Option<Duration>) -> Link;
        accepting(Limits, Option<Duration>) -> Link;
        attach(&mut Link, impl Into<Stream>, Disk);
        hang_up(&mut Link);
        poll_event(&mut Link, &mut Context, Instant) -> Poll<LinkEvent>;
        send(&mut Link, Frame) -> Result<(), Dropped>;
        flush(&mut Link, &mut Context);
        is_up(&Link) -> bool;
        queued_bytes(&Link) -> usize;
    }
    Listener {
        bind(&str) -> Result<Listener, Error>;
        with_locks(Listener, Locks) -> Listener;
        with_handshake_timeout(Listener, Duration) -> Listener;
        local_addr(&Listener) -> SocketAddr;
        poll(&mut Listener, Duration, impl FnMut(&Hello) -> Result<Welcome, Refusal>)
            -> Result<Vec<Accepted>, Error>;
    }
    Local { check(&Local, &Hello) -> Result<Welcome, Refusal>; }
    Stream { has_buffered(&Stream<impl Sized>) -> bool; has_unsent(&Stream<impl Sized>) -> bool; }
    TlsClient {
        new(&Authority, Option<&Identity>) -> Result<TlsClient, TlsError>;
        connect<S>(&TlsClient, &str, S) -> Result<Stream<S>, Error>;
    }
    TlsServer {
        new(&Identity, Option<&Authority>) -> Result<TlsServer, TlsError>;
        accept<S>(&TlsServer, S) -> Result<Stream<S>, Error>;
    }
    Watch {
        new(impl AsRawFd) -> io::Result<Watch<impl AsRawFd>>;
        arm(&mut Watch<impl AsRawFd>, &mut Context);
    }
}

fn _unwrap_stream<S, T>(mut stream: Stream<S>, change: impl FnOnce(S) -> T) -> Stream<T> {
    let _: &S = stream.get_ref();
    let _: &mut S = stream.get_mut();
    stream.map(change)
}

#[derive(Archive, Serialize, Deserialize, Debug, PartialEq)]
struct Message(u64, Blob);

const PATIENCE: Duration = Duration::from_secs(60);
const LIMITS: Limits = Limits {
    frame_bytes: 1 << 16,
    queue_bytes: 1 << 20,
};

/// Answers one caller with its own frame.
fn echo(mut listener: Listener, local: &Local) -> Result<(), Error> {
    let mut callers = Vec::new();
    while callers.is_empty() {
        callers = listener.poll(PATIENCE, |hello| local.check(hello))?;
    }
    glommio::LocalExecutor::default().run(async {
        let mut connection = Connection::adopt(callers.remove(0).stream, LIMITS);
        let frame = poll_fn(|cx| connection.poll_recv(cx)).await?;
        connection.send(frame).unwrap();
        poll_fn(|cx| connection.poll_flush(cx)).await
    })
}

pub fn run() -> crate::Fallible {
    let local = Local {
        cluster: "api".into(),
        cluster_id: Some(ClusterId(7)),
        shards: 1,
        node: 1,
        disk: Disk([1; 16]),
        peers: vec![2],
    };
    let hello = Hello {
        cluster: local.cluster.clone(),
        cluster_id: local.cluster_id,
        shards: 1,
        from: Some(2),
        disk: Disk([2; 16]),
        to: 1,
        service: Service::Peer,
        shard: 0,
    };
    assert_eq!(Hello::parse(&hello.to_bytes())?.as_ref(), Some(&hello));
    let (mut locks, key) = (Locks::default(), Some(Key::new(b"secret")));
    locks.peers.key = key.clone();
    let listener = Listener::bind("127.0.0.1:0")?.with_locks(locks);
    let address = listener.local_addr().to_string();
    let server = thread::spawn(move || echo(listener, &local));

    let dial = |key| {
        let credentials = Credentials { key, tls: None };
        BlockingConnection::dial(&address, &hello, &credentials, LIMITS, PATIENCE)
    };
    let refused = dial(None);
    assert!(matches!(refused, Err(Error::Refused(Refusal::KeyNeeded))));
    let (mut connection, welcome) = dial(key)?;
    assert_eq!(welcome.disk, Disk([1; 16]));
    let message = Message(7, vec![1, 2, 3].into());
    connection.send(&message)?;
    assert_eq!(connection.recv::<Message>(PATIENCE)?, message);
    Ok(server.join().unwrap()?)
}
