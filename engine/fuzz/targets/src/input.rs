//! Taking an input apart.

use std::io::{self, Read};

/// Stands between the parts of an input. A length in its place would be spoilt by most mutations.
const SEPARATOR: &[u8] = b"\xf5||\xf5";

/// The first `N` bytes, which make the target's choices, and the rest.
pub fn choices<const N: usize>(input: &[u8]) -> ([u8; N], &[u8]) {
    let first = input.split_first_chunk();
    first.map_or(([0; N], &[]), |(choices, rest)| (*choices, rest))
}

/// There is always at least one.
pub fn parts(input: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(input);
    std::iter::from_fn(move || {
        let bytes = rest?;
        let mut windows = bytes.windows(SEPARATOR.len());
        let end = windows.position(|it| it[0] == SEPARATOR[0] && it == SEPARATOR);
        rest = end.map(|end| &bytes[end + SEPARATOR.len()..]);
        Some(&bytes[..end.unwrap_or(bytes.len())])
    })
}

/// The reverse of [`choices`] and [`parts`].
pub fn join(choices: &[u8], parts: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let parts = Vec::from_iter(parts.iter().map(AsRef::as_ref));
    [choices, &parts.join(SEPARATOR)].concat()
}

/// The `N` bytes at `at`, if there are that many.
pub fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

pub fn length_at(bytes: &[u8], at: usize) -> Option<usize> {
    field(bytes, at).map(|it| u32::from_le_bytes(it) as usize)
}

/// The CRC-32 of the parts in a row, as it is stored.
pub fn checksum(parts: &[&[u8]]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    parts.iter().for_each(|part| hasher.update(part));
    hasher.finalize().to_le_bytes()
}

/// Makes the last four bytes the checksum of `context` and of those before them.
pub fn repair_checksum(context: &[u8], sealed: &mut [u8]) {
    if let Some((bytes, stored)) = sealed.split_last_chunk_mut() {
        *stored = checksum(&[context, bytes]);
    }
}

/// Bytes that arrive in pieces, whose sizes follow from one number. With 0 they arrive whole.
pub struct Pieces<'a> {
    pub rest: &'a [u8],
    longest: usize,
    random: Option<fastrand::Rng>,
}

impl<'a> Pieces<'a> {
    pub fn new(bytes: &'a [u8], cut: u8) -> Self {
        Self {
            rest: bytes,
            // Many bytes come in larger pieces, or a parser that starts over would take too long.
            longest: (1 << (cut % 12)).max(bytes.len() / 256),
            random: (cut > 0).then(|| fastrand::Rng::with_seed(cut.into())),
        }
    }

    fn take_up_to(&mut self, most: usize) -> &'a [u8] {
        let size = (self.random.as_mut()).map_or(most, |it| it.usize(1..=self.longest));
        let size = size.min(most).min(self.rest.len());
        self.rest.split_off(..size).unwrap()
    }
}

impl<'a> Iterator for Pieces<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        Some(self.take_up_to(usize::MAX)).filter(|piece| !piece.is_empty())
    }
}

impl Read for Pieces<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.take_up_to(buffer.len()).read(buffer)
    }
}
