//! Reads replies as a strict client would.

/// Errors that mean that the front end and the table disagree.
const INTERNAL: [&str; 4] = [
    "-ERR outcome unknown",
    "-ERR not applied",
    "-ERR not a table command",
    "-ERR a query cannot",
];

/// The lines and strings of each reply. Panics unless the bytes are whole replies.
pub fn split(mut bytes: &[u8]) -> Vec<Vec<&[u8]>> {
    let mut replies = Vec::new();
    while !bytes.is_empty() {
        let (mut reply, mut due) = (Vec::new(), 1);
        while due > 0 {
            due += value(&mut bytes, &mut reply);
            due -= 1;
        }
        replies.push(reply);
    }
    replies
}

/// Takes one value, and returns how many more are inside it.
fn value<'a>(bytes: &mut &'a [u8], reply: &mut Vec<&'a [u8]>) -> usize {
    let end = bytes.iter().position(|byte| b"\r\n".contains(byte));
    let line = take_line(bytes, end.expect("a line has an end"));
    let is_internal = INTERNAL.iter().any(|it| line.starts_with(it.as_bytes()));
    assert!(!is_internal, "{}", line.escape_ascii());
    let number = || str::from_utf8(&line[1..]).unwrap().parse::<i64>().unwrap();
    let count = || usize::try_from(number()).unwrap();
    let mut text = line;
    let inside = match line {
        b"$-1" | b"*-1" | b"_" | [b'+' | b'-' | b'#' | b',' | b'(', ..] => 0,
        [b':', ..] => {
            assert_eq!(number().to_string().as_bytes(), &line[1..]);
            0
        }
        [b'$' | b'=', ..] => {
            text = take_line(bytes, count());
            0
        }
        [b'*' | b'~' | b'>', ..] => count(),
        [b'%', ..] => 2 * count(),
        _ => panic!("no reply begins with {}", line.escape_ascii()),
    };
    // `INFO` tells the uptime and the processor time, which differ from one conversation to the next.
    let is_info = text
        .windows(7)
        .any(|it| it == b"uptime_" || it == b"used_cp");
    reply.extend([&line[..1], if is_info { b"" } else { text }]);
    inside
}

fn take_line<'a>(bytes: &mut &'a [u8], length: usize) -> &'a [u8] {
    let line = bytes.split_off(..length).expect("a string is whole");
    assert_eq!(bytes.split_off(..2), Some(&b"\r\n"[..]));
    line
}
