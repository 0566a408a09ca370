//! Checks that bytes which are no command change nothing.

use std::iter::zip;

use baton_core::protocol::Run;
use baton_core::protocol::entry::Action;
use baton_core::{Codec, Fault, Schema, envelope};

use super::instance::Instance;
use super::script::Script;
use super::{ConformanceError, ConformanceFault, Difference, Queries};

/// About how many places of each command are damaged.
const PLACES: usize = 16;

/// Repeats `script` with damaged copies ahead of each command.
pub(super) fn check<S: Schema>(script: &Script<'_>) -> Result<(), ConformanceError> {
    let mut instance = script.start()?;
    let checked = (0..script.len()).try_for_each(|_| check_slot::<S>(script, &mut instance));
    checked.map_err(|it| (it.after("malformed bytes")).blame(ConformanceFault::MalformedCommand))
}

fn check_slot<S: Schema>(script: &Script<'_>, instance: &mut Instance) -> Result<(), Difference> {
    let slot = instance.applied;
    let (step, differ) = (&script.steps[slot], |it| {
        script.difference_before(slot + 1, it)
    });
    let (mut actions, mut counts) = (step.actions.clone(), Vec::new());
    for action in &mut actions {
        if let Action::Write(_, commands) = action {
            let refused = Fault::catch(|| Ok(refused_copies::<S>(commands)));
            let refused = refused.map_err(|fault| differ(format!("the codec {fault}")))?;
            counts.push(refused.len());
            *commands = (refused.iter().map(Vec::as_slice).chain(commands.iter())).collect();
        }
    }
    let output = instance.apply(script.batch(slot, step.time, &actions));
    let mut output = output.map_err(|error| differ(error.to_string()))?;
    for (replies, count) in zip(&mut output.replies, counts) {
        let mut theirs = replies.drain(..count.min(replies.len()));
        if theirs.any(|reply| envelope::open_reply(&reply).is_ok()) {
            return Err(differ("it applied them".into()));
        }
    }
    script.compare_output(slot, &output)?;
    script.compare_state(instance, Queries::Asked)
}

/// A damaged copy that still decodes is another command, and may well have an effect.
fn refused_copies<S: Schema>(commands: &Run) -> Vec<Vec<u8>> {
    let is_refused = |item: &Vec<u8>| {
        let decode = <S::Codec as Codec<S::Command>>::decode;
        envelope::split_command(item).is_none_or(|(_, bytes)| decode(bytes).is_err())
    };
    (commands.iter().flat_map(damaged_copies).filter(is_refused)).collect()
}

fn damaged_copies(item: &[u8]) -> Vec<Vec<u8>> {
    let mut copies = vec![[item, &[0xff]].concat()];
    for place in (0..item.len()).step_by(item.len().div_ceil(PLACES)) {
        let mut flipped = item.to_vec();
        flipped[place] ^= 0xff;
        copies.extend([item[..place].to_vec(), flipped]);
    }
    copies
}
