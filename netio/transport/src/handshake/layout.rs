//! The handshake's layout on the wire, which `docs/contributing/formats.md` describes.

use bytes::{Buf, BufMut};

use super::proof::{TOKEN_BYTES, Token};
use super::{ClusterId, Disk, Hello, Service, Welcome};
use crate::{Error, Levels, MachineTag, Refusal};

/// The version of the handshake, of the framing, and of the messages in the frames.
pub const PROTOCOL_VERSION: u16 = 1;
/// The size of a [`Hello`] on the wire.
pub const HELLO_BYTES: usize = 160;
/// The size of the answer to a [`Hello`].
pub const ANSWER_BYTES: usize = 160;
/// The longest cluster name that a handshake carries.
pub const MAX_CLUSTER_NAME_BYTES: usize = 64;

const MAGIC: &[u8; 6] = b"BATON\0";
const WELCOME: u16 = 0;
const CHALLENGE: u16 = 0xfffe;
const DISK_AT: usize = 100;
const PROTECTION_AT: usize = 116;
/// Two numbers, and then the state machine's tag. The first release sends zeros, and ignores them.
const LEVELS_AT: usize = 118;
/// Where a hello or a challenge has its nonce, and an answer its proof.
pub(super) const TOKEN_AT: usize = HELLO_BYTES - TOKEN_BYTES;

/// What a caller is set up to use.
#[derive(Clone, Copy)]
pub(super) struct Protection {
    pub key: bool,
    pub tls: bool,
}

impl Protection {
    pub fn of(hello: &[u8]) -> Result<Protection, Error> {
        let input = &mut &hello[PROTECTION_AT..];
        let (key, tls) = (get_flag(input)?, get_flag(input)?);
        Ok(Protection { key, tls })
    }

    pub fn put(self, hello: &mut [u8; HELLO_BYTES], nonce: &Token) {
        (&mut hello[PROTECTION_AT..]).put_slice(&[self.key.into(), self.tls.into()]);
        hello[TOKEN_AT..].copy_from_slice(nonce);
    }

    pub fn is_any(self) -> bool {
        self.key || self.tls
    }
}

pub(super) fn put_levels(message: &mut [u8], levels: Levels) {
    if levels != Levels::FIRST {
        let out = &mut &mut message[LEVELS_AT..];
        out.put_u16_le(levels.supported);
        out.put_u16_le(levels.allowed);
        out.put_slice(&levels.machine.hash);
    }
}

pub(super) fn get_levels(message: &[u8]) -> Levels {
    let input = &mut &message[LEVELS_AT..];
    let (levels, mut hash) = (Levels::new(input.get_u16_le(), input.get_u16_le()), [0; 6]);
    input.copy_to_slice(&mut hash);
    levels.for_machine(MachineTag::from_hash(hash))
}

/// Turns a hello into a notice that the node lacks the level `needed`, by giving that level as the
/// version. The first release knows no levels, but logs a version that it refuses.
pub(super) fn put_notice(hello: &mut [u8], needed: u16) {
    (&mut hello[MAGIC.len()..]).put_u16_le(needed);
}

/// Whether a hello in another `version` is such a notice: its sender supports that level.
pub(super) fn is_notice(hello: &[u8], version: u16) -> bool {
    hello.len() == HELLO_BYTES && get_levels(hello).supported >= version
}

pub(super) fn challenge(nonce: &Token) -> [u8; ANSWER_BYTES] {
    let mut bytes = [0; ANSWER_BYTES];
    let out = &mut &mut bytes[..];
    put_preamble(out);
    out.put_u16_le(CHALLENGE);
    bytes[TOKEN_AT..].copy_from_slice(nonce);
    bytes
}

pub(super) fn is_challenge(bytes: &[u8; ANSWER_BYTES]) -> bool {
    let input = &mut &bytes[..];
    matches!(get_preamble(input), Ok(Some(PROTOCOL_VERSION))) && input.get_u16_le() == CHALLENGE
}

impl Hello {
    /// The bytes that a caller sends first, if it has no credentials.
    ///
    /// A name that is too long is cut short, and so matches no node's.
    pub fn to_bytes(&self) -> [u8; HELLO_BYTES] {
        let mut bytes = [0; HELLO_BYTES];
        let out = &mut &mut bytes[..];
        put_preamble(out);
        out.put_u8(self.service as u8);
        out.put_u8(self.from.is_some().into());
        for number in [self.from.unwrap_or(0), self.to, self.shards, self.shard] {
            out.put_u16_le(number);
        }
        put_cluster(out, self.cluster_id, &self.cluster);
        put_disk(&mut bytes, self.disk);
        bytes
    }

    /// Parses a caller's first bytes; `None` if more are needed.
    ///
    /// Garbage and other versions fail as soon as they show, whatever their length.
    pub fn parse(bytes: &[u8]) -> Result<Option<Hello>, Error> {
        let node = PROTOCOL_VERSION;
        let input = &mut &*bytes;
        if let Some(caller) = get_preamble(input)?.filter(|&caller| caller != node) {
            return Err(Error::Refused(Refusal::Version { node, caller }));
        }
        if bytes.len() < HELLO_BYTES {
            return Ok(None);
        }
        let service = get_service(input)?;
        let from = get_flag(input)?.then_some(input.get_u16_le());
        let [to, shards, shard] = [(); 3].map(|()| input.get_u16_le());
        let (cluster_id, cluster) = get_cluster(input)?;
        Ok(Some(Hello {
            cluster,
            cluster_id,
            shards,
            from,
            disk: get_disk(bytes),
            to,
            service,
            shard,
        }))
    }
}

/// The bytes with which a node answers a [`Hello`].
pub fn answer_to_bytes(answer: &Result<Welcome, Refusal>) -> [u8; ANSWER_BYTES] {
    let (cluster_id, (code, numbers, name)) = match answer {
        Ok(welcome) => (welcome.cluster_id, (WELCOME, [0; 2], "")),
        Err(refusal) => (None, refusal.to_parts()),
    };
    let mut bytes = [0; ANSWER_BYTES];
    let out = &mut &mut bytes[..];
    put_preamble(out);
    out.put_u16_le(code);
    out.put_u32_le(numbers[0]);
    out.put_u32_le(numbers[1]);
    put_cluster(out, cluster_id, name);
    if let Ok(welcome) = answer {
        put_disk(&mut bytes, welcome.disk);
    }
    bytes
}

/// Parses a node's answer. A refusal is [`Error::Refused`].
pub fn parse_answer(bytes: &[u8; ANSWER_BYTES]) -> Result<Welcome, Error> {
    let caller = PROTOCOL_VERSION;
    let input = &mut &bytes[..];
    if let Some(node) = get_preamble(input)?.filter(|&node| node != caller) {
        return Err(Error::Refused(Refusal::Version { node, caller }));
    }
    let code = input.get_u16_le();
    let numbers = [input.get_u32_le(), input.get_u32_le()];
    let (cluster_id, name) = get_cluster(input)?;
    match code {
        WELCOME => Ok(Welcome {
            cluster_id,
            disk: get_disk(bytes),
        }),
        _ => Err(Error::Refused(Refusal::from_parts(code, numbers, name))),
    }
}

fn put_preamble(out: &mut &mut [u8]) {
    out.put_slice(MAGIC);
    out.put_u16_le(PROTOCOL_VERSION);
}

/// The other side's version, once it has arrived.
fn get_preamble(input: &mut &[u8]) -> Result<Option<u16>, Error> {
    let magic = input.len().min(MAGIC.len());
    if input[..magic] != MAGIC[..magic] {
        return Err(Error::NotBaton);
    }
    input.advance(magic);
    Ok(input.try_get_u16_le().ok())
}

fn put_cluster(out: &mut &mut [u8], id: Option<ClusterId>, name: &str) {
    let name = &name[..name.floor_char_boundary(MAX_CLUSTER_NAME_BYTES)];
    out.put_u8(id.is_some().into());
    out.put_u128_le(id.map_or(0, |id| id.0));
    out.put_u8(name.len() as u8);
    out.put_slice(name.as_bytes());
}

fn get_cluster(input: &mut &[u8]) -> Result<(Option<ClusterId>, String), Error> {
    let id = get_flag(input)?.then_some(ClusterId(input.get_u128_le()));
    let length = usize::from(input.get_u8());
    let name = input[..MAX_CLUSTER_NAME_BYTES].get(..length);
    let name = name.and_then(|name| str::from_utf8(name).ok());
    Ok((id, name.ok_or(Error::NotBaton)?.to_owned()))
}

fn put_disk(message: &mut [u8], disk: Disk) {
    message[DISK_AT..PROTECTION_AT].copy_from_slice(&disk.0);
}

fn get_disk(message: &[u8]) -> Disk {
    let mut disk = Disk::default();
    disk.0.copy_from_slice(&message[DISK_AT..PROTECTION_AT]);
    disk
}

fn get_flag(input: &mut &[u8]) -> Result<bool, Error> {
    match input.get_u8() {
        0 => Ok(false),
        1 => Ok(true),
        _ => Err(Error::NotBaton),
    }
}

fn get_service(input: &mut &[u8]) -> Result<Service, Error> {
    use Service::{Admin, Backup, Client, Founding, Peer, Recovery};
    let code = input.get_u8();
    let mut services = [Peer, Recovery, Client, Admin, Founding, Backup].into_iter();
    services.find(|&it| it as u8 == code).ok_or(Error::NotBaton)
}
