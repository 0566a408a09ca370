//! The Rust client as a command, so that the scenarios can use that of either build.

use std::error::Error;
use std::io::stdin;
use std::sync::mpsc::{self, TryRecvError};
use std::{thread, time::Duration};

use baton_engine::table::{Command, Query, Reply};
use baton_engine::{Admin, Client, Cluster, NodeId};

type Fallible = Result<(), Box<dyn Error>>;

const PATIENCE: Duration = Duration::from_secs(60);
const DEPTH: usize = 8;

fn main() -> Fallible {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    let [file, verb, word] = &arguments[..] else {
        return Err("usage: client FILE (set NODE | get NODE | transfer NODE | count NAME)".into());
    };
    let cluster = Cluster::load(file)?;
    let builder = Client::builder(&cluster).timeout(PATIENCE);
    let only = |node| builder.clone().nodes([node]).build();
    match verb.as_str() {
        "set" => set(&only(word.parse()?)?),
        "get" => get(&cluster, &only(word.parse()?)?),
        "transfer" => transfer(&cluster, word.parse()?),
        "count" => count(&cluster, &builder.build()?, word),
        _ => Err(format!("no verb {verb}").into()),
    }
}

/// Takes lines of `KEY VALUE` to set, and of `KEY` to delete.
fn set(client: &Client) -> Fallible {
    for line in stdin().lines() {
        let line = line?;
        let (command, expected) = match Vec::from_iter(line.split(' ').map(str::as_bytes))[..] {
            [key, value] => (Command::Set { key, value }, Reply::Done),
            [key] => (Command::Delete { key }, Reply::Integer(1)),
            _ => return Err(format!("no command: {line}").into()),
        };
        let reply = client.write(client.shard_of(command.key()), &command.to_vec());
        assert_eq!(Reply::decode(&reply.wait()?)?, expected);
    }
    Ok(())
}

/// Takes a key a line, and prints `KEY VALUE`. They must be all the keys that there are.
fn get(cluster: &Cluster, client: &Client) -> Fallible {
    let mut lengths = vec![0; cluster.shards.into()];
    for key in stdin().lines() {
        let key = key?;
        let shard = client.shard_of(key.as_bytes());
        let query = Query::Get { key: key.as_ref() };
        match Reply::decode(&client.read(shard, &query.to_vec()).wait()?)? {
            Reply::Value(Some(value)) => println!("{key} {}", value.escape_ascii()),
            other => return Err(format!("{key} gave {other:?}").into()),
        }
        lengths[usize::from(shard.get())] += 1;
    }
    for (shard, length) in cluster.shard_ids().zip(lengths) {
        let reply = client.read(shard, &Query::Len.to_vec()).wait()?;
        assert_eq!(Reply::decode(&reply)?, Reply::Integer(length), "the keys");
    }
    Ok(())
}

fn transfer(cluster: &Cluster, to: NodeId) -> Fallible {
    let admin = Admin::new(cluster).timeout(PATIENCE);
    admin.transfer(to, None)?;
    for node in admin.status() {
        let shards = node.shards?.into_iter().map(|it| it.shard);
        assert!(shards.eq(cluster.shard_ids()));
    }
    for shard in admin.node_status(to)? {
        assert_eq!(shard.coordinator, Some(to));
    }
    Ok(())
}

/// Adds 1 to a key of each shard, over and over. The sums must be 1, 2, 3 and so on, so a write that
/// fails, is lost or applies twice is an error. Each line of input is answered once later writes are
/// acknowledged. At the end of the input it prints `KEY SUM`.
fn count(cluster: &Cluster, client: &Client, name: &str) -> Fallible {
    let counter_of = |shard| {
        let mut keys = (0..).map(|number| format!("{name}-{number}"));
        let key = keys.find(|key| client.shard_of(key.as_bytes()) == shard);
        (shard, key.unwrap())
    };
    let (counters, mut sum) = (Vec::from_iter(cluster.shard_ids().map(counter_of)), 0);
    let (sender, lines) = mpsc::channel();
    thread::spawn(move || stdin().lines().try_for_each(|_| sender.send(())));
    loop {
        let line = lines.try_recv();
        let mut replies = Vec::new();
        for _ in 0..DEPTH {
            sum += 1;
            for (shard, key) in &counters {
                let (key, amount) = (key.as_bytes(), 1);
                let add = Command::Add { key, amount };
                replies.push((client.write(*shard, &add.to_vec()), sum));
            }
        }
        for (reply, sum) in replies {
            assert_eq!(Reply::decode(&reply.wait()?)?, Reply::Integer(sum));
        }
        match line {
            Ok(()) => println!("counting"),
            Err(TryRecvError::Empty) => {}
            Err(TryRecvError::Disconnected) => break,
        }
    }
    (counters.iter()).for_each(|(_, key)| println!("{key} {sum}"));
    Ok(())
}
