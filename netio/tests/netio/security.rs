//! Proofs, disks and TLS streams.

use std::future::poll_fn;
use std::io::{Read, Write};
use std::net::TcpListener;
use std::sync::mpsc;
use std::thread;

use baton_netio::{
    ANSWER_BYTES, AuthPolicies, AuthPolicy, Authority, BlockingConnection, Chain, Connection,
    Credentials, Error, HELLO_BYTES, Identity, Key, Link, LinkEvent, Listener, Refusal, TlsClient,
    TlsServer, answer_to_bytes,
};
use futures_lite::future::zip;

use crate::support::*;

fn tls() -> (TlsServer, TlsClient) {
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let (certificate, key) = (made.cert.pem(), made.signing_key.serialize_pem());
    let authority = Authority::from_pem(certificate.as_bytes()).unwrap();
    let chain = Chain::from_pem(certificate.as_bytes()).unwrap();
    let identity = Identity::new(chain, key.as_bytes()).unwrap();
    (
        TlsServer::new(&identity, None).unwrap(),
        TlsClient::new(&authority, None).unwrap(),
    )
}

fn secured() -> (Listener, Credentials) {
    let (key, (server, client)) = (Some(Key::new(b"key")), tls());
    let peers = AuthPolicy {
        key: key.clone(),
        tls: Some(server),
    };
    let auth = AuthPolicies {
        peers,
        ..AuthPolicies::default()
    };
    let listener = Listener::bind("127.0.0.1:0").unwrap().with_auth(auth);
    (
        listener,
        Credentials {
            key,
            tls: Some(client),
        },
    )
}

#[test]
fn both_ends_of_a_link_learn_the_others_disk() {
    let (listener, credentials) = secured();
    let node = Node::on(listener);
    on_executor(async {
        let mut near = Link::dialing(
            node.address.clone(),
            hello(),
            credentials,
            LIMITS,
            Some(PATIENCE),
        );
        assert!(matches!(next_event(&mut near).await, LinkEvent::Up(disk) if disk == local().disk));
        let (mut far, call) = (Link::accepting(LIMITS, None), node.accepted.recv().unwrap());
        far.attach(call.stream, call.hello.disk);
        assert!(matches!(next_event(&mut far).await, LinkEvent::Up(disk) if disk == hello().disk));
    });
}

#[test]
fn an_answer_without_a_proof_is_not_believed() {
    for answer in [local().check(&hello()), Err(Refusal::UnknownPeer)] {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let bytes: [u8; ANSWER_BYTES] = answer_to_bytes(&answer);
        thread::spawn(move || {
            let (mut stream, _) = listener.accept().unwrap();
            stream.read_exact(&mut [0; HELLO_BYTES]).unwrap();
            stream.write_all(&bytes).unwrap();
        });
        let result = BlockingConnection::dial(&address, &hello(), &secured().1, LIMITS, PATIENCE);
        assert!(matches!(result.err(), Some(Error::Unproven)));
    }
}

#[test]
fn frames_of_every_size_pass_through_tls_and_a_full_socket() {
    let sizes = || {
        [0, 1, 5000, 16 << 10, 70_000, 3 << 20]
            .into_iter()
            .cycle()
            .take(36)
            .zip(0..)
    };
    let ((server, client), (near, far)) = (tls(), stream_pair());
    let address = near.peer_addr().unwrap().to_string();
    let shake = thread::spawn(move || {
        let mut far = server.accept(far).unwrap();
        far.write_all(b"?")
            .and_then(|()| far.read_exact(&mut [0]))
            .unwrap();
        far
    });
    let mut near = client.connect(&address, near).unwrap();
    near.flush()
        .and_then(|()| near.read_exact(&mut [0]))
        .unwrap();
    near.write_all(b"!").unwrap();
    let far = shake.join().unwrap();
    on_executor(async {
        let [mut near, mut far] = [near, far].map(|it| Connection::adopt(it, LIMITS));
        let send = async {
            for (bytes, number) in sizes() {
                near.send(numbered(number, bytes)).unwrap();
                poll_fn(|cx| near.poll_flush(cx)).await.unwrap();
            }
        };
        let receive = async {
            for (_, number) in sizes() {
                assert_eq!(
                    number_of(&poll_fn(|cx| far.poll_recv(cx)).await.unwrap()),
                    number
                );
            }
        };
        zip(send, receive).await;
    });
}

#[test]
fn a_blocking_connection_returns_a_frame_that_tls_has_buffered() {
    let (listener, credentials) = secured();
    let node = Node::on(listener);
    let dialed = BlockingConnection::dial(&node.address, &hello(), &credentials, LIMITS, PATIENCE);
    let mut near = dialed.unwrap().0;
    let mut far = node.accepted.recv_timeout(PATIENCE).unwrap().stream;
    far.get_ref().set_nonblocking(false).unwrap();
    let (sender, received) = mpsc::channel();
    thread::spawn(move || {
        while let Ok((number, _)) = near.recv::<(u64, Vec<u8>)>(100 * PATIENCE) {
            let _ = sender.send(number);
        }
    });
    // Each is larger than the reader's room, so TLS holds its end while the socket is silent.
    for (number, bytes) in (0..).zip([5000, 70_000, 1 << 20]) {
        far.write_all(numbered(number, bytes).as_bytes()).unwrap();
        far.flush().unwrap();
        assert_eq!(received.recv_timeout(PATIENCE), Ok(number));
    }
}
