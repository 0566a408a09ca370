//! The admin port answers once a request is whole or too long, and the same however it arrives.

use std::sync::LazyLock;

use baton_engine::fuzz::AdminPages;

use crate::bounds::in_memory;
use crate::input::{Pieces, choices, join, parts};
use crate::samples::CLUSTER;

const MOST_REQUEST_BYTES: usize = 8 << 10;

static PAGES: LazyLock<[AdminPages; 2]> =
    LazyLock::new(|| [false, true].map(|is_loading| AdminPages::new(&CLUSTER, is_loading)));

/// The parts are joined by so many letters that a request can reach the limit.
pub fn check(input: &[u8]) {
    let ([state, cut, letters], rest) = choices(input);
    let pages = &PAGES[usize::from(state % 2)];
    let filling = vec![b'a'; 40 * usize::from(letters)];
    let request = Vec::from_iter(parts(rest).take(3)).join(&filling[..]);

    let whole = in_memory(1 << 20, || pages.respond(&request));
    let mut arrived = 0;
    let in_pieces = Pieces::new(&request, cut).find_map(|piece| {
        arrived += piece.len();
        pages.respond(&request[..arrived])
    });
    assert_eq!(in_pieces, whole);
    match whole {
        Some(response) => check_response(&request, &response),
        None => assert!(request.len() < MOST_REQUEST_BYTES, "it waits for more"),
    }
}

fn check_response(request: &[u8], response: &str) {
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    let status = &head.strip_prefix("HTTP/1.1 ").unwrap()[..3];
    let mut headers = head.lines();
    let length = headers.find_map(|line| line.strip_prefix("Content-Length: "));
    let request = request.trim_ascii_start();
    // A request that is malformed may not have been read as far as its method.
    if request.starts_with(b"HEAD ") && (status != "400" || body.is_empty()) {
        assert_eq!(body, "");
    } else {
        assert_eq!(length, Some(&*body.len().to_string()));
    }
    if ["200", "503"].contains(&status) {
        let mut words = request.split(|byte| b" ?".contains(byte));
        let mut word = || str::from_utf8(words.next().unwrap()).unwrap();
        assert!(["GET", "HEAD"].contains(&word()));
        assert!(["/metrics", "/healthz", "/readyz"].contains(&word()));
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for (method, letters) in [("GET", 0), ("HEAD", 200), ("POST", 1)] {
        for (state, path) in (0..).zip(["/metrics", "/readyz", "/healthz?verbose=1", "/"]) {
            let start = format!("{method} {path} HTTP/1.1\r\nHost: db1:7301\r\nUser-Agent: ");
            seeds.push(join(&[state, 5, letters], &[&*start, "\r\n\r\n"]));
        }
    }
    seeds
}
