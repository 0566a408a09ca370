//! `LCS`: the longest subsequence that two values have in common.

use std::ops::Range;

use crate::op::SubsequenceForm;
use crate::redis::output::Output;

/// The most for the product of the two lengths, which is what the search takes in steps.
pub(crate) const MOST_STEPS: usize = 1 << 20;

/// A stretch of the subsequence that is unbroken in both values.
struct Match([Range<usize>; 2]);

pub(crate) fn steps([one, other]: [&[u8]; 2]) -> usize {
    one.len() * other.len()
}

pub(crate) fn reply(values: [&[u8]; 2], form: SubsequenceForm, out: &mut Output) {
    if steps(values) > MOST_STEPS {
        return out.error(&format!(
            "ERR the product of the two values' lengths is over the limit of {MOST_STEPS}"
        ));
    }
    let matches = matches(values);
    let length = matches.iter().map(|it| it.0[0].len()).sum::<usize>() as i64;
    match form {
        SubsequenceForm::Length => out.integer(length),
        SubsequenceForm::Text => {
            let pieces = matches.iter().rev().map(|it| &values[0][it.0[0].clone()]);
            out.bulk(Vec::from_iter(pieces).concat());
        }
        SubsequenceForm::Matches {
            least,
            with_lengths,
        } => {
            let listed = Vec::from_iter(matches.iter().filter(|it| it.0[0].len() as u64 >= least));
            out.map(2);
            out.bulk("matches");
            out.array(listed.len());
            for Match(ranges) in listed {
                out.array(2 + usize::from(with_lengths));
                for range in ranges {
                    out.array(2);
                    out.integer(range.start as i64);
                    out.integer(range.end as i64 - 1);
                }
                if with_lengths {
                    out.integer(ranges[0].len() as i64);
                }
            }
            out.bulk("len");
            out.integer(length);
        }
    }
}

/// The last first. Among subsequences of one length, it picks the one that Redis does.
fn matches([one, other]: [&[u8]; 2]) -> Vec<Match> {
    // By the lengths of two prefixes, that of their subsequence.
    let width = other.len() + 1;
    let mut lengths = vec![0_u16; (one.len() + 1) * width];
    for (row, byte) in one.iter().enumerate() {
        for (column, other_byte) in other.iter().enumerate() {
            let at = row * width + column;
            lengths[at + width + 1] = match byte == other_byte {
                true => lengths[at] + 1,
                false => lengths[at + 1].max(lengths[at + width]),
            };
        }
    }
    let (mut row, mut column, mut found) = (one.len(), other.len(), Vec::new());
    while row > 0 && column > 0 {
        let pairs = one[..row].iter().rev().zip(other[..column].iter().rev());
        let equal = pairs.take_while(|(left, right)| left == right).count();
        let at = row * width + column;
        if equal > 0 {
            found.push(Match([row - equal..row, column - equal..column]));
            (row, column) = (row - equal, column - equal);
        } else if lengths[at - width] > lengths[at - 1] {
            row -= 1;
        } else {
            column -= 1;
        }
    }
    found
}
