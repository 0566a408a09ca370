//! The library's manual quotes the examples, so its code compiles as long as they do.

use std::fs;
use std::path::Path;

fn read(path: &str) -> String {
    let text = fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).unwrap();
    text.lines().flat_map(|line| [line.trim(), "\n"]).collect()
}

#[test]
fn every_piece_of_rust_in_the_manual_is_in_an_example() {
    let examples = ["examples/queue/app.rs", "examples/counter.rs"].map(read);
    let manual = read("../docs/embed.md");
    let blocks = Vec::from_iter(manual.split("```rust\n").skip(1));
    assert!(!blocks.is_empty());
    for block in blocks {
        let (code, _) = block.split_once("```").unwrap();
        let is_quoted = examples.iter().any(|example| example.contains(code));
        assert!(is_quoted, "no example has this any more:\n{code}");
    }
}
