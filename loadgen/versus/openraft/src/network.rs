//! The calls to other replicas.

use std::io;

use futures_util::{Stream, stream};
use openraft::base::{BoxFuture, BoxStream};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{RPCOption, v2::RaftNetworkV2};
use openraft::raft::*;
use openraft::type_config::alias::{SnapshotOf, VoteOf};
use openraft::{BasicNode, RaftNetworkFactory};
use tokio::net::tcp::OwnedWriteHalf;
use tokio::sync::mpsc;

use crate::frames::{Abort, Reader, dial, pump, send};
use crate::types::C;

fn down(e: io::Error) -> RPCError<C> {
    RPCError::Unreachable(Unreachable::new(&e))
}

pub struct Net;

pub struct Peer(String, Option<(Reader, OwnedWriteHalf)>);

impl RaftNetworkFactory<C> for Net {
    type Network = Peer;
    async fn new_client(&mut self, _: u64, node: &BasicNode) -> Peer {
        Peer(node.addr.clone(), None)
    }
}

impl RaftNetworkV2<C> for Peer {
    type SnapshotData = ();
    async fn append_entries(
        &mut self,
        _: AppendEntriesRequest<C>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<C>, RPCError<C>> {
        unreachable!("openraft calls stream_append")
    }
    /// Pipelined: requests go out without waiting for answers. A connection that ends cleanly is kept.
    fn stream_append<'s, S>(
        &'s mut self,
        input: S,
        _: RPCOption,
    ) -> BoxFuture<'s, Result<BoxStream<'s, Result<StreamAppendResult<C>, RPCError<C>>>, RPCError<C>>>
    where
        S: Stream<Item = AppendEntriesRequest<C>> + Send + Unpin + 'static,
    {
        Box::pin(async move {
            let (r, mut w) = match self.1.take() {
                Some(c) => c,
                None => dial(&self.0, b'A').await.map_err(down)?,
            };
            let (tx, sent) = mpsc::unbounded_channel();
            let writer = Abort(tokio::spawn(async move {
                pump(&mut w, input, move || _ = tx.send(()))
                    .await
                    .map(|()| w)
            }));
            let answers = stream::unfold(Some((self, r, sent, writer)), |state| async move {
                let (peer, mut r, mut sent, mut writer) = state?;
                if sent.recv().await.is_none() {
                    peer.1 = Some((r, (&mut writer.0).await.ok()?.ok()?));
                    return None;
                }
                let answer = r.recv::<StreamAppendResult<C>>().await.map_err(down);
                let next = matches!(answer, Ok(Ok(_))).then_some((peer, r, sent, writer));
                Some((answer, next))
            });
            Ok(Box::pin(answers) as BoxStream<'s, _>)
        })
    }
    async fn vote(
        &mut self,
        rpc: VoteRequest<C>,
        _: RPCOption,
    ) -> Result<VoteResponse<C>, RPCError<C>> {
        let (mut r, mut w) = dial(&self.0, b'V').await.map_err(down)?;
        send(&mut w, rpc).await.map_err(down)?;
        r.recv().await.map_err(down)
    }
    async fn full_snapshot(
        &mut self,
        _: VoteOf<C>,
        _: SnapshotOf<C, ()>,
        _: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<C>, StreamingError<C>> {
        unreachable!("snapshots are off")
    }
}
