//! Feature levels, between two new sides and against the first release's bytes.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;
use std::time::Instant;

use baton_netio::{
    AuthPolicies, AuthPolicy, BlockingConnection, Credentials, Error, Hello, Key, Levels, Link,
    LinkEvent, Listener, Refusal, answer_to_bytes, dial_with_levels, parse_answer,
};

use crate::support::{LIMITS, Node, PATIENCE, TICK, hello, local, next_event, on_executor, once};

const NODE: Levels = Levels::new(3, 2);
const CALLER: Levels = Levels::new(2, 1);

fn listener() -> Listener {
    Listener::bind("127.0.0.1:0").unwrap().with_levels(NODE)
}

fn read_message(stream: &mut TcpStream) -> [u8; 160] {
    let mut bytes = [0; 160];
    stream.read_exact(&mut bytes).unwrap();
    bytes
}

#[test]
fn each_side_learns_the_others_levels() {
    for key in [None, Some(Key::new(b"secret"))] {
        let peers = AuthPolicy {
            key: key.clone(),
            tls: None,
        };
        let node = Node::on(listener().with_auth(AuthPolicies {
            peers,
            ..AuthPolicies::default()
        }));
        let (address, hello, credentials) =
            (&node.address, &hello(), &Credentials { key, tls: None });
        let heard = || node.accepted.recv().unwrap().stream.peer_levels();

        let dialled = BlockingConnection::dial(address, hello, credentials, LIMITS, PATIENCE);
        assert_eq!(
            (dialled.unwrap().0.peer_levels(), heard()),
            (NODE, Levels::FIRST)
        );
        on_executor(async {
            let dialled = dial_with_levels(address, hello, credentials, CALLER, LIMITS, PATIENCE);
            assert_eq!(
                (dialled.await.unwrap().0.peer_levels(), heard()),
                (NODE, CALLER)
            );
        });
    }
}

#[test]
fn a_released_caller_is_refused_in_words_that_it_knows() {
    let mut listener = listener();
    let mut stream = TcpStream::connect(listener.local_addr()).unwrap();
    stream.write_all(&hello().to_bytes()).unwrap();
    let mut is_judged = false;
    while !is_judged {
        let accepted = listener.poll_with_levels(TICK, |hello, levels| {
            is_judged = true;
            levels.require(2).and_then(|()| local().check(hello))
        });
        assert!(accepted.unwrap().is_empty());
    }
    let answer = read_message(&mut stream);
    let version = answer_to_bytes(&Err(Refusal::Version { node: 2, caller: 1 }));
    assert_eq!(
        answer[..35],
        version[..35],
        "all but the text, which the release ignores"
    );
    let expected = Refusal::Level {
        needed: 2,
        supported: 1,
    };
    assert!(matches!(parse_answer(&answer), Err(Error::Refused(got)) if got == expected));
}

#[test]
fn a_link_leaves_a_released_node_when_the_level_rises_and_tells_it_why() {
    let released = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = released.local_addr().unwrap().to_string();
    let node = thread::spawn(move || {
        let mut welcomed = Vec::new();
        loop {
            let mut stream = released.accept().unwrap().0;
            let bytes = read_message(&mut stream);
            assert_eq!(bytes[118..128], [2, 0, 1, 0, 0, 0, 0, 0, 0, 0]);
            match Hello::parse(&bytes) {
                Ok(hello) => stream
                    .write_all(&answer_to_bytes(&local().check(&hello.unwrap())))
                    .unwrap(),
                Err(error) => return (error, bytes),
            }
            welcomed.push(stream);
        }
    });
    on_executor(async {
        let mut link = Link::dialing(address, hello(), Credentials::default(), LIMITS, None)
            .with_levels(CALLER);
        assert!(matches!(next_event(&mut link).await, LinkEvent::Up(_)));
        assert_eq!(link.peer_levels(), Some(Levels::FIRST));
        link.require_level(2);
        assert!(matches!(next_event(&mut link).await, LinkEvent::Down));
        while !node.is_finished() {
            let event = once(|cx| link.poll_event(cx, Instant::now()));
            assert!(event.await.is_pending());
            glommio::timer::sleep(TICK).await;
        }
    });
    let (logged, notice) = node.join().unwrap();
    assert!(matches!(
        logged,
        Error::Refused(Refusal::Version { node: 1, caller: 2 })
    ));

    // A build that knows of levels reads the same notice as one about them.
    let node = Node::start();
    let mut stream = TcpStream::connect(&node.address).unwrap();
    stream.write_all(&notice).unwrap();
    let answer = parse_answer(&read_message(&mut stream));
    assert!(matches!(
        answer,
        Err(Error::Refused(Refusal::Level {
            needed: 2,
            supported: 1
        }))
    ));
}

#[test]
fn a_waiting_link_takes_no_outdated_peer() {
    let node = Node::start();
    on_executor(async {
        let mut link = Link::accepting(LIMITS, None);
        link.require_level(2);
        for levels in [Levels::FIRST, CALLER] {
            let _caller = BlockingConnection::dial_with_levels(
                &node.address,
                &hello(),
                &Credentials::default(),
                levels,
                LIMITS,
                PATIENCE,
            );
            link.attach(node.accepted.recv().unwrap().stream, hello().disk);
            let _ = once(|cx| link.poll_event(cx, Instant::now())).await;
            assert_eq!(link.peer_levels(), (levels == CALLER).then_some(CALLER));
        }
    });
}
