//! The words of a command, where they lie.

use std::ops::Range;

/// Where an argument lies.
pub type Span = Range<u32>;

/// A command's name and arguments. It iterates over them.
#[derive(Clone, Copy)]
pub struct Args<'a> {
    pub bytes: &'a [u8],
    pub spans: &'a [Span],
}

impl<'a> Args<'a> {
    #[inline]
    pub fn at(self, index: usize) -> &'a [u8] {
        let span = &self.spans[index];
        &self.bytes[span.start as usize..span.end as usize]
    }

    /// Those from `index` on.
    #[inline]
    pub fn from(self, index: usize) -> Self {
        let spans = &self.spans[index..];
        Self { spans, ..self }
    }

    /// Those before `index`.
    #[inline]
    pub fn before(self, index: usize) -> Self {
        let spans = &self.spans[..index];
        Self { spans, ..self }
    }
}

impl<'a> Iterator for Args<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let first = (!self.spans.is_empty()).then(|| self.at(0))?;
        *self = self.from(1);
        Some(first)
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.spans.len(), Some(self.spans.len()))
    }
}

impl ExactSizeIterator for Args<'_> {}
