//! An application's sequential model, as the checker takes it.

use std::fmt::Debug;
use std::hash::Hash;
use std::sync::Arc;

use baton_engine::Schema;

use crate::verify::checker::Object;

/// What one key of a state machine should do, were there one client and no faults. It starts as
/// its default. It has no time, so leave out of a check whatever expires.
pub trait Model: Clone + Debug + Default + Eq + Hash + Send + Sync {
    /// That of the state machine, or [`Bytes`](super::Bytes).
    type Schema: Schema<
            Command: Debug + Send + Sync,
            Query: Debug + Send + Sync,
            Reply: Debug + PartialEq + Send + Sync,
            Answer: Debug + PartialEq + Send + Sync,
        >;

    /// Applies `command`, and returns what the state machine must reply.
    fn apply(
        &mut self,
        command: &<Self::Schema as Schema>::Command,
    ) -> <Self::Schema as Schema>::Reply;

    /// What the state machine must answer.
    fn query(&self, query: &<Self::Schema as Schema>::Query) -> <Self::Schema as Schema>::Answer;
}

#[derive(Debug)]
pub(super) enum Request<C, Q> {
    Write(C),
    Read(Q),
}

#[derive(Debug, PartialEq)]
pub(super) enum Response<R, A> {
    Reply(R),
    Answer(A),
    /// Bytes of another type, which no model explains.
    Malformed(String),
}

pub(super) type RequestOf<S> = Arc<Request<<S as Schema>::Command, <S as Schema>::Query>>;
pub(super) type ResponseOf<S> = Arc<Response<<S as Schema>::Reply, <S as Schema>::Answer>>;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Modelled<M>(M);

impl<M: Model> Object for Modelled<M> {
    type Request = RequestOf<M::Schema>;
    type Answer = ResponseOf<M::Schema>;

    fn is_write(request: &Self::Request) -> bool {
        matches!(**request, Request::Write(_))
    }

    fn apply(&mut self, request: &Self::Request) -> Self::Answer {
        Arc::new(match &**request {
            Request::Write(command) => Response::Reply(self.0.apply(command)),
            Request::Read(query) => Response::Answer(self.0.query(query)),
        })
    }

    fn describe(&self) -> String {
        format!("{:?}", self.0)
    }
}
