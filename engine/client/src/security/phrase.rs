//! From a file's bytes to a secret or password.

use baton_transport::Key;
use baton_tuning::decode_text;

/// A secret or password, in each form that is accepted. The first is the one that is proven.
pub struct Phrase(Vec<Vec<u8>>);

/// Why a file's bytes are not what a person who sees its text would type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Oddity {
    #[error("is saved as UTF-16")]
    Utf16,
    #[error("begins or ends with white space")]
    Padded,
}

impl Phrase {
    /// `None` if `bytes` hold fewer than `least`.
    ///
    /// The bytes are proven as they are, but for final line ends, since they may be random and the
    /// first release takes no other form. The text that an editor shows is accepted too.
    pub(super) fn parse(mut bytes: Vec<u8>, least: usize) -> Option<(Self, Option<Oddity>)> {
        let text = decode_text(&bytes);
        while bytes.pop_if(|last| matches!(last, b'\r' | b'\n')).is_some() {}
        if bytes.trim_ascii().len() < least {
            return None;
        }
        let typed = text.map(|text| text.trim().as_bytes().to_vec());
        let typed = typed.filter(|typed| *typed != bytes);
        let oddity = match (&typed, str::from_utf8(&bytes)) {
            (Some(_), Ok(_)) => Some(Oddity::Padded),
            (Some(_), Err(_)) => Some(Oddity::Utf16),
            (None, _) => is_unmarked_utf16(&bytes).then_some(Oddity::Utf16),
        };
        let typed = typed.filter(|typed| typed.len() >= least);
        Some((Self([bytes].into_iter().chain(typed).collect()), oddity))
    }

    /// The same, but `other` is accepted too.
    pub(super) fn or(mut self, other: Option<Self>) -> Self {
        self.0.extend(other.into_iter().flat_map(|it| it.0));
        self
    }

    /// Whether something that is accepted as this one is also accepted as `other`.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.0.iter().any(|form| other.0.contains(form))
    }

    /// The key that proves the first form, and accepts all.
    pub fn key(&self) -> Key {
        let keys = self.0.iter().map(|form| Key::new(form));
        keys.reduce(Key::or).expect("a phrase has a form")
    }
}

fn is_unmarked_utf16(bytes: &[u8]) -> bool {
    bytes
        .chunks(2)
        .all(|unit| unit.contains(&0) || unit.len() < 2)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(bytes: impl Into<Vec<u8>>) -> (Vec<Vec<u8>>, Option<Oddity>) {
        let (phrase, oddity) = Phrase::parse(bytes.into(), 8).unwrap();
        (phrase.0, oddity)
    }

    fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(unit).collect()
    }

    #[test]
    fn plain_text_and_random_bytes_have_one_form() {
        for bytes in [&b"pass word"[..], b"two\nlines", b"\xff\xfe\x00\xd8binary "] {
            assert_eq!(
                parse([bytes, b"\r\n"].concat()),
                (vec![bytes.to_vec()], None)
            );
        }
    }

    #[test]
    fn what_an_editor_shows_comes_second() {
        for padded in ["pässword ", "\tpässword", "pässword\u{a0}"] {
            let forms = vec![padded.into(), "pässword".into()];
            assert_eq!(parse(format!("{padded}\n")), (forms, Some(Oddity::Padded)));
        }
        for unit in [u16::to_le_bytes, u16::to_be_bytes] {
            let bytes = utf16("\u{feff}pässword ", unit);
            let forms = vec![bytes.clone(), "pässword".into()];
            assert_eq!(parse(bytes), (forms, Some(Oddity::Utf16)));
        }
    }

    #[test]
    fn a_text_that_is_short_or_has_no_mark_is_only_named() {
        for text in ["\u{feff}short", "no mark on this"] {
            let bytes = utf16(text, u16::to_le_bytes);
            assert_eq!(parse(bytes.clone()), (vec![bytes], Some(Oddity::Utf16)));
        }
    }
}
