//! What a client is told of a write is true: "applied" with these replies, or
//! "not applied", now and for ever.

use crate::machine::{Op, Reading, Step};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Outcome {
    Open,
    /// With the index of its first step.
    Applied(usize),
    Denied,
}

#[derive(Default)]
pub struct Outcomes {
    /// By op.
    outcomes: Vec<Outcome>,
}

impl Outcomes {
    pub fn begin(&mut self) {
        self.outcomes.push(Outcome::Open);
    }

    fn settle(&mut self, op: Op, outcome: Outcome) {
        let earlier = std::mem::replace(&mut self.outcomes[op.0 as usize], outcome);
        assert!(
            earlier == Outcome::Open,
            "outcomes: {op:?} is both {earlier:?} and {outcome:?}"
        );
    }

    pub fn on_step(&mut self, step: Step) {
        if let Some(command) = step.command.filter(|command| command.item == 0) {
            self.settle(command.op, Outcome::Applied(step.after.steps as usize - 1));
        }
    }

    pub fn on_not_applied(&mut self, op: Op) {
        self.settle(op, Outcome::Denied);
    }

    pub fn on_acknowledged(
        &self,
        op: Op,
        replies: impl Iterator<Item = Option<Reading>>,
        steps: &[Step],
    ) -> Reading {
        let Outcome::Applied(first) = self.outcomes[op.0 as usize] else {
            panic!("outcomes: {op:?} is acknowledged and was never applied");
        };
        let mut last = Reading::default();
        for (index, reply) in (first..).zip(replies) {
            let step = steps.get(index);
            let own = step.filter(|step| step.command.is_some_and(|it| it.op == op));
            last = match own {
                Some(step) if reply.is_none_or(|reply| reply == step.after) => step.after,
                _ => panic!("outcomes: {op:?} is answered with {reply:?} for {step:?}"),
            };
        }
        last
    }
}
