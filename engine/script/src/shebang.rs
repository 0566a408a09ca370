//! A script's `#!lua` line.

/// Flags that Redis accepts, about conditions that Baton does not have.
const IGNORED_FLAGS: [&str; 4] = [
    "allow-oom",
    "allow-stale",
    "no-cluster",
    "allow-cross-slot-keys",
];

/// A script with its `#!` line read.
pub(crate) struct Body<'a> {
    /// It keeps that line's end, so that line numbers stay true.
    pub(crate) code: &'a [u8],
    pub(crate) may_write: bool,
}

pub(crate) fn parse(source: &[u8]) -> Result<Body<'_>, String> {
    if !source.starts_with(b"#!") {
        return Ok(Body {
            code: source,
            may_write: true,
        });
    }
    let end = source
        .iter()
        .position(|&byte| byte == b'\n')
        .ok_or("ERR Invalid script shebang")?;
    let line = String::from_utf8_lossy(&source[..end]);
    let words: Option<Vec<_>> = line.split_ascii_whitespace().map(unquote).collect();
    let words = words.ok_or("ERR Invalid engine in script shebang")?;
    if words[0] != "#!lua" {
        return Err(format!(
            "ERR Unexpected engine in script shebang: {}",
            words[0]
        ));
    }
    let mut may_write = true;
    for option in &words[1..] {
        let Some(flags) = option.strip_prefix("flags=") else {
            return Err(format!("ERR Unknown lua shebang option: {option}"));
        };
        for flag in flags.split(',').filter(|_| !flags.is_empty()) {
            if flag == "no-writes" {
                may_write = false;
            } else if !IGNORED_FLAGS.contains(&flag) {
                return Err(format!("ERR Unexpected flag in script shebang: {flag}"));
            }
        }
    }
    Ok(Body {
        code: &source[end..],
        may_write,
    })
}

/// A word without its quotes, which must close at its end.
fn unquote(word: &str) -> Option<String> {
    let Some(open) = word.find(['"', '\'']) else {
        return Some(word.to_owned());
    };
    let quoted = word[open + 1..].strip_suffix(&word[open..=open])?;
    Some([&word[..open], quoted].concat())
}
