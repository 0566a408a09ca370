//! Redis's glob patterns: `*`, `?`, `[a-c]`, `[^abc]` and `\`.

/// Whether `pattern` matches the whole of `text`, in at most the product of
/// their lengths in steps.
pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    pattern == b"*" || matches_within(pattern, text, &mut { usize::MAX }) == Some(true)
}

/// The same for a channel, or none if it would take more than the `steps` that are left.
#[inline]
pub fn matches_within(mut pattern: &[u8], mut text: &[u8], steps: &mut usize) -> Option<bool> {
    // As in Redis, where no star matches what is empty, but for a lone one with a key.
    if text.is_empty() || pattern == b"*" {
        return Some(text.is_empty() == pattern.is_empty());
    }
    // Only the latest star ever needs to take more, so nothing recurses.
    let mut latest_star = None;
    while let [byte, rest @ ..] = text {
        *steps = steps.checked_sub(if pattern.starts_with(b"[") {
            pattern.len()
        } else {
            1
        })?;
        if let [b'*', after @ ..] = pattern {
            latest_star = Some((after, rest));
            pattern = after;
        } else if let Some(after) = match_byte(pattern, *byte) {
            (pattern, text) = (after, rest);
        } else if let Some((after, resume)) = latest_star {
            latest_star = Some((after, resume.get(1..).unwrap_or_default()));
            (pattern, text) = (after, resume);
        } else {
            return Some(false);
        }
    }
    Some(pattern.iter().all(|byte| *byte == b'*'))
}

/// The rest of the pattern, if its first element matches `byte`.
fn match_byte(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    let (is_match, rest) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (is_member, rest) = match_class(class, byte);
            (!is_member, rest)
        }
        [b'[', class @ ..] => match_class(class, byte),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte, rest),
    };
    is_match.then_some(rest)
}

/// Whether `byte` is in the class, and what follows the class. One that is
/// never closed ends with the pattern.
fn match_class(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut is_member = false;
    loop {
        let (from, to, rest) = match class {
            [] => return (is_member, class),
            [b']', rest @ ..] => return (is_member, rest),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [from, b'-', to, rest @ ..] => (from, to, rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        is_member |= (from.min(to)..=from.max(to)).contains(&&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn patterns_follow_redis() {
        let cases = [
            ("*", "", true),
            ("**", "", false),
            ("", "", true),
            ("", "a", false),
            ("h?llo", "hello", true),
            ("h?llo", "hllo", false),
            ("h*llo", "hllo", true),
            ("h*llo", "hellollo", true),
            ("h*llo", "hellol", false),
            ("a**", "a", true),
            ("h[ae]llo", "hallo", true),
            ("h[^e]llo", "hello", false),
            ("[c-a]", "b", true),
            ("[a-]", "^", true),
            ("[]", "]", false),
            ("[^]", "a", true),
            ("[ab", "b", true),
            (r"[\]]", "]", true),
            (r"\*", "*", true),
            (r"\*", "a", false),
            (r"a\", r"a\", true),
        ];
        for (pattern, text, expected) in cases {
            let found = matches(pattern.as_bytes(), text.as_bytes());
            assert_eq!(found, expected, "{pattern:?} on {text:?}");
        }
    }

    #[test]
    fn many_stars_do_not_blow_up() {
        let pattern = "a*".repeat(400) + "b";
        assert!(!matches(pattern.as_bytes(), &[b'a'; 10_000]));
    }
}
