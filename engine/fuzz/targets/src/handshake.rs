//! Each side of a handshake, against any bytes from the other. TLS is rustls's, and is left out.

use std::io::{self, ErrorKind, Read, Write};
use std::sync::Arc;

use baton_transport::internal::Answering;
use baton_transport::*;
use ring::hmac;

use crate::bounds::{in_memory, in_proportion};
use crate::input::{Pieces, choices, join};

const SECRET: &[u8] = b"secret";
const LEVELS: Levels = Levels::new(2, 2);
const HAS_KEY_AT: usize = 116;
const TOKEN_AT: usize = 128;
const TOKEN_BYTES: usize = 32;

const IS_CALLER: u8 = 1;
const HAS_KEY: u8 = 2;
/// The other side knows the key, so its proof is repaired.
const IS_PROVEN: u8 = 4;

/// The other side. Before each read and write it blocks once, and it takes a message in parts.
struct Peer {
    bytes: Vec<u8>,
    read: usize,
    sizes: std::vec::IntoIter<usize>,
    written: Vec<u8>,
    has_blocked: bool,
    flags: u8,
}

impl Peer {
    fn stream(bytes: &[u8], flags: u8, cut: u8) -> Stream<Self> {
        Stream::from(Self {
            bytes: bytes.to_vec(),
            read: 0,
            sizes: Vec::from_iter(Pieces::new(bytes, cut).map(<[u8]>::len)).into_iter(),
            written: Vec::new(),
            has_blocked: false,
            flags,
        })
    }

    fn block(&mut self) -> io::Result<()> {
        self.has_blocked = !self.has_blocked;
        match self.has_blocked {
            true => Err(ErrorKind::WouldBlock.into()),
            false => Ok(()),
        }
    }

    /// Where its proof belongs, and what it must be, once both nonces are known.
    fn proof(&self) -> Option<(usize, Vec<u8>)> {
        let (sent, heard) = (self.bytes.get(..160)?, self.written.get(..160)?);
        Some(match self.flags & IS_CALLER {
            0 => (160, prove(&[b"baton caller", sent, heard])),
            _ => {
                let answer = self.bytes.get(160..160 + TOKEN_AT)?;
                (160 + TOKEN_AT, prove(&[b"baton node", heard, sent, answer]))
            }
        })
    }

    fn has_proven(&self) -> bool {
        let is_there = |(at, proof): (usize, Vec<u8>)| self.bytes[at..].starts_with(&proof);
        self.proof().is_some_and(is_there)
    }
}

/// The parts are a label, the hello and the challenge, and for a node its answer.
fn prove(parts: &[&[u8]]) -> Vec<u8> {
    let sign = |key, text: &[u8]| hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), text);
    let no_tls = vec![0; TOKEN_BYTES];
    let statement = [parts[..3].concat(), no_tls, parts[3..].concat()].concat();
    let key = sign(b"baton key", SECRET);
    sign(key.as_ref(), &statement).as_ref().to_vec()
}

impl Read for Peer {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.block()?;
        if self.flags & IS_PROVEN != 0
            && self.read == 160
            && let Some((at, proof)) = self.proof()
        {
            let place = self.bytes[at..].iter_mut();
            place.zip(proof).for_each(|(to, from)| *to = from);
        }
        let size = self.sizes.next().unwrap_or(usize::MAX).min(buffer.len());
        let count = (&self.bytes[self.read..]).read(&mut buffer[..size])?;
        self.read += count;
        Ok(count)
    }
}

impl Write for Peer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.block()?;
        self.written.write(&bytes[..bytes.len().min(70)])
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn finish<T>(mut advance: impl FnMut() -> Result<Option<T>, Error>) -> Result<T, Error> {
    let mut turns = (0..10_000).filter_map(|_| advance().transpose());
    turns.next().expect("the handshake ends")
}

fn key(flags: u8) -> Option<Key> {
    (flags & HAS_KEY != 0).then(|| Key::new(SECRET))
}

fn hello(service: Service) -> Hello {
    Hello {
        cluster: "orders".into(),
        cluster_id: Some(ClusterId(7)),
        shards: 2,
        from: Some(2),
        disk: Disk([2; 16]),
        to: 1,
        service,
        shard: 1,
    }
}

fn local() -> Local {
    Local {
        cluster: "orders".into(),
        cluster_id: Some(ClusterId(7)),
        shards: 2,
        node: 1,
        disk: Disk([1; 16]),
        peers: vec![2, 3],
    }
}

fn answer(bytes: &[u8], flags: u8, cut: u8) -> Result<Result<Welcome, Refusal>, Error> {
    let mut auth = AuthPolicies::default();
    for policy in [&mut auth.peers, &mut auth.clients, &mut auth.admins] {
        policy.key = key(flags);
    }
    let mut node = Answering::new(Arc::new(auth), LEVELS);
    let mut stream = Peer::stream(bytes, flags, cut);
    let hello = finish(|| node.advance(&mut stream));
    let (caller, has_key) = (stream.get_ref(), flags & HAS_KEY != 0);
    assert!(
        hello.is_ok() || !caller.has_proven(),
        "a sound proof is refused"
    );
    let hello = hello?;
    assert!(
        !has_key || caller.has_proven(),
        "a stranger has been let in"
    );
    let length = HELLO_BYTES + if has_key { TOKEN_BYTES } else { 0 };
    assert_eq!(caller.read, length, "it has read into the frames");
    assert_eq!(Hello::parse(&hello.to_bytes())?.as_ref(), Some(&hello));
    let verdict = local().check(&hello);
    assert_eq!(
        verdict_of(parse_answer(&answer_to_bytes(&verdict)))?,
        verdict
    );
    Ok(verdict)
}

fn dial(bytes: &[u8], flags: u8, cut: u8) -> Result<Result<Welcome, Refusal>, Error> {
    let credentials = Credentials {
        key: key(flags),
        tls: None,
    };
    let mut caller = Dialing::with_levels("", &hello(Service::Peer), &credentials, LEVELS)?;
    let mut stream = Peer::stream(bytes, flags, cut);
    let verdict = verdict_of(finish(|| caller.advance(&mut stream)));
    let (node, has_key) = (stream.get_ref(), flags & HAS_KEY != 0);
    let is_doubted = matches!(verdict, Err(Error::Unproven));
    assert!(
        !(is_doubted && node.has_proven()),
        "a sound proof is refused"
    );
    let verdict = verdict?;
    if has_key && !node.has_proven() {
        use Refusal::*;
        let is_harmless = matches!(verdict, Err(Version { .. } | WrongSecret | WrongPassword))
            || matches!(verdict, Err(KeyNeeded | KeyNotSet | TlsNeeded | TlsNotSet));
        assert!(is_harmless, "a stranger is believed: {verdict:?}");
    }
    if verdict.is_ok() {
        let length = ANSWER_BYTES * (1 + usize::from(has_key));
        assert_eq!(node.read, length, "it has read into the frames");
    }
    assert_eq!(
        verdict_of(parse_answer(&answer_to_bytes(&verdict)))?,
        verdict
    );
    Ok(verdict)
}

fn verdict_of(result: Result<Welcome, Error>) -> Result<Result<Welcome, Refusal>, Error> {
    match result {
        Err(Error::Refused(refusal)) => Ok(Err(refusal)),
        result => result.map(Ok),
    }
}

pub fn check(input: &[u8]) {
    let ([flags, cut], bytes) = choices(input);
    let side = if flags & IS_CALLER == 0 { answer } else { dial };
    let outcome = |cut| match in_memory(in_proportion(bytes), || side(bytes, flags, cut)) {
        // Another version is refused at its first eight bytes. Only a hello that arrives at once
        // can be seen to speak of a level instead.
        Err(Error::Refused(Refusal::Version { caller: number, .. }))
        | Err(Error::Refused(Refusal::Level { needed: number, .. })) => Err(number.to_string()),
        result => result.map_err(|error| error.to_string()),
    };
    assert_eq!(outcome(cut), outcome(0));
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    let mut add = |flags, bytes: &[&[u8]]| seeds.push(join(&[flags, 4], &[bytes.concat()]));
    for service in [Service::Peer, Service::Client, Service::Founding] {
        let mut hello = hello(service).to_bytes();
        add(0, &[&hello, b"frames"]);
        hello[HAS_KEY_AT] = 1;
        add(HAS_KEY, &[&hello, &[0; TOKEN_BYTES]]);
        add(HAS_KEY | IS_PROVEN, &[&hello, &[0; TOKEN_BYTES], b"frames"]);
    }
    let challenge = answer_to_bytes(&Err(Refusal::Other { code: 65534 }));
    let welcome = local().check(&hello(Service::Peer));
    let cluster = "other".into();
    for verdict in [welcome, Err(Refusal::WrongCluster { cluster })] {
        let answer = answer_to_bytes(&verdict);
        add(IS_CALLER, &[&answer, b"frames"]);
        add(IS_CALLER | HAS_KEY, &[&challenge, &answer]);
        add(
            IS_CALLER | HAS_KEY | IS_PROVEN,
            &[&challenge, &answer, b"frames"],
        );
    }
    seeds
}
