//! Published messages and keyspace notifications.

use super::*;

fn notifying(letters: &str) -> Harness {
    let mut table = Harness::new();
    let classes = Classes::parse(letters.as_bytes()).unwrap();
    assert_eq!(table.run(Op::SetNotifications(classes)), Reply::Done);
    table
}

#[test]
fn each_write_tells_what_it_did() {
    let mut table = notifying("EAn");
    for (command, expected) in [
        ("SET a 1", "new a, set a"),
        ("SET a 1 NX", ""),
        ("SET a 2 EX 9", "set a, expire a"),
        ("INCR a", "incrby a"),
        ("INCRBYFLOAT a 1", "incrbyfloat a"),
        ("APPEND a 1", "append a"),
        ("SETRANGE a 0 1", "setrange a"),
        ("PERSIST a", "persist a"),
        ("RENAME a b", "new b, rename_from a, rename_to b"),
        ("COPY b a", "new a, copy_to a"),
        ("COPY b a REPLACE", "new a, copy_to a"),
        ("EXPIRE a -1", "del a"),
        ("DEL a b", "del b"),
    ] {
        table.redis(command);
        assert_eq!(
            table.events().join(", ").replace("__keyevent@0__:", ""),
            expected,
            "{command}"
        );
    }
}

#[test]
fn an_expiry_is_told_once_whether_the_key_is_freed_or_overwritten() {
    let mut table = notifying("Kx");
    table.set_for(b"a", 5);
    table.set_for(b"b", 5);
    table.wait(6);
    table.set(b"b", b"1");
    assert!(table.tick());
    assert_eq!(
        table.events(),
        ["__keyspace@0__:b expired", "__keyspace@0__:a expired"]
    );
}

#[test]
fn a_write_that_is_taken_back_tells_nothing() {
    let mut table = notifying("KA");
    table.quota = Quota(1);
    table.redis("PUBLISH c kept");
    assert!(table.redis("SET a 1").starts_with("-OOM"));
    assert_eq!(table.events(), ["c kept"]);
    assert_eq!(table.table.next_table_event(), Some(EventNumber(1)));
}

#[test]
fn a_snapshot_keeps_the_count_and_the_classes() {
    let mut table = notifying("K$");
    table.set(b"a", b"1");
    table.events();
    let mut restored = table.restored();
    restored.set(b"a", b"2");
    assert_eq!(restored.events(), ["__keyspace@0__:a set"]);
    assert_eq!(restored.run(Op::NextEvent), Reply::Integer(2));
}
