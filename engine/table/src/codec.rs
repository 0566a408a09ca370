//! The fields that commands, replies and snapshots are packed from.

use crate::error::TableError;

/// Appends `number`, seven bits to a byte, lowest first.
#[inline]
pub(crate) fn put_number(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// Appends `number` with its sign in the lowest bit, so that -1 is as short as 1.
#[inline]
pub(crate) fn put_signed(out: &mut Vec<u8>, number: i64) {
    put_number(out, ((number << 1) ^ (number >> 63)) as u64);
}

/// Appends `bytes` after their length.
#[inline]
pub(crate) fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put_number(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

/// Appends one item of a [`List`], which `write` appends in turn.
#[inline(always)]
pub(crate) fn put_item<T>(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>) -> T) -> T {
    let start = out.len();
    out.extend_from_slice(&[0; 4]);
    let result = write(out);
    let length = u32::try_from(out.len() - start - 4).unwrap_or(u32::MAX);
    out[start..start + 4].copy_from_slice(&length.to_le_bytes());
    result
}

/// Takes fields off the front of bytes that cannot be trusted.
pub(crate) struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    #[inline]
    pub fn byte(&mut self) -> Result<u8, TableError> {
        let byte = self.0.split_off_first();
        byte.copied().ok_or(TableError::Malformed)
    }

    pub fn flag(&mut self) -> Result<bool, TableError> {
        match self.byte()? {
            0 => Ok(false),
            1 => Ok(true),
            _ => Err(TableError::Malformed),
        }
    }

    #[inline(always)]
    pub fn number(&mut self) -> Result<u64, TableError> {
        if let [byte @ ..0x80, rest @ ..] = self.0 {
            self.0 = rest;
            return Ok(u64::from(*byte));
        }
        let (number, rest) = Reader(self.0).long_number()?;
        self.0 = rest;
        Ok(number)
    }

    /// It takes the reader by value, so that one that is inlined can stay in registers.
    fn long_number(mut self) -> Result<(u64, &'a [u8]), TableError> {
        let mut number = 0;
        for shift in (0..63).step_by(7) {
            let byte = self.byte()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok((number, self.0));
            }
        }
        Ok((number | u64::from(self.flag()?) << 63, self.0))
    }

    #[inline]
    pub fn signed(&mut self) -> Result<i64, TableError> {
        let number = self.number()?;
        Ok((number >> 1) as i64 ^ -((number & 1) as i64))
    }

    #[inline(always)]
    pub fn bytes(&mut self) -> Result<&'a [u8], TableError> {
        let length = usize::try_from(self.number()?).map_err(|_| TableError::Malformed)?;
        self.0.split_off(..length).ok_or(TableError::Malformed)
    }

    /// The last field needs no length.
    #[inline]
    pub fn rest(&mut self) -> &'a [u8] {
        std::mem::take(&mut self.0)
    }

    /// Checks that nothing is left over.
    #[inline]
    pub fn finish(self) -> Result<(), TableError> {
        match self.0 {
            [] => Ok(()),
            _ => Err(TableError::Malformed),
        }
    }
}

/// Byte strings, each after its length in four bytes. It iterates over them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct List<'a>(&'a [u8]);

impl<'a> List<'a> {
    #[inline]
    pub(crate) fn decode(bytes: &'a [u8]) -> Result<Self, TableError> {
        let mut items = Self(bytes);
        items.by_ref().for_each(drop);
        Reader(items.0).finish()?;
        Ok(Self(bytes))
    }

    pub(crate) fn as_bytes(&self) -> &'a [u8] {
        self.0
    }

    /// How many bytes the items that are left take.
    #[inline]
    pub fn encoded_len(&self) -> usize {
        self.0.len()
    }

    /// The first items, as many as fit in `bytes`.
    #[inline]
    pub fn head(&self, bytes: usize) -> Self {
        if self.0.len() <= bytes {
            return self.clone();
        }
        let (mut rest, mut end) = (self.clone(), 0);
        while rest.next().is_some() && self.0.len() - rest.0.len() <= bytes {
            end = self.0.len() - rest.0.len();
        }
        Self(&self.0[..end])
    }

    /// The items, two at a time.
    pub fn pairs(mut self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        std::iter::from_fn(move || self.next().zip(self.next()))
    }
}

impl<'a> Iterator for List<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (length, rest) = self.0.split_first_chunk()?;
        let (item, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
        self.0 = rest;
        Some(item)
    }
}

/// Builds a [`List`].
#[derive(Clone, Debug, Default)]
pub struct ListBuf(Vec<u8>);

impl ListBuf {
    #[inline]
    pub fn push(&mut self, item: &[u8]) {
        self.push_with(|out| out.extend_from_slice(item));
    }

    /// Adds the item that `write` appends, as in `push_with(|out| op.encode(out))`.
    #[inline]
    pub fn push_with(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        put_item(&mut self.0, write);
    }

    #[inline]
    pub fn append(&mut self, items: &List<'_>) {
        self.0.extend_from_slice(items.0);
    }

    /// Goes back to an earlier [`Self::encoded_len`].
    #[inline]
    pub fn truncate(&mut self, encoded_len: usize) {
        self.0.truncate(encoded_len);
    }

    /// The items that were added since an earlier [`Self::encoded_len`].
    #[inline]
    pub fn since(&self, encoded_len: usize) -> List<'_> {
        List(&self.0[encoded_len..])
    }

    /// Empties the list, and keeps its memory up to `bytes`.
    #[inline]
    pub fn recycle(&mut self, bytes: usize) {
        self.0.clear();
        self.0.shrink_to(bytes);
    }

    /// How many bytes the list adds to a command.
    #[inline]
    pub fn encoded_len(&self) -> usize {
        self.0.len()
    }

    pub fn as_list(&self) -> List<'_> {
        List(&self.0)
    }
}

impl<T: AsRef<[u8]>> FromIterator<T> for ListBuf {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        let mut list = Self::default();
        items.into_iter().for_each(|item| list.push(item.as_ref()));
        list
    }
}

/// Reads a decimal integer as Redis does: no spaces, `+`, leading zeros or `-0`.
#[inline]
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    match text {
        [b'0'] | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] if text.len() <= 20 => {
            str::from_utf8(text).ok()?.parse().ok()
        }
        _ => None,
    }
}
