//! Every order of steps and wipes, for three founders.
//!
//! A founder decides on any report that each peer ever made, or on none. That covers every delay,
//! loss and reordering of messages, and every restart.

use std::collections::HashSet;

use super::*;

const NODES: usize = 3;
/// Enough to replace every disk.
const WIPES: usize = 3;

fn formatted(index: usize, life: u8) -> FounderState {
    FounderState {
        source: None,
        node: NodeId::new(index as u16 + 1),
        disk: DiskId([index as u8 * 16 + life; 16]),
        founders: (1..=NODES as u16).map(NodeId::new).collect(),
        stage: Stage::Formatted,
    }
}

/// Each node's reports, oldest first.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct World([Vec<FounderState>; NODES]);

impl World {
    fn now(&self, index: usize) -> &FounderState {
        self.0[index].last().unwrap()
    }

    fn lives(&self, index: usize) -> usize {
        self.0[index]
            .iter()
            .filter(|r| r.stage == Stage::Formatted)
            .count()
    }

    fn with(&self, index: usize, report: FounderState) -> Self {
        let mut next = self.clone();
        next.0[index].push(report);
        next
    }

    fn views(&self, index: usize) -> Vec<FounderStates> {
        let mut views = vec![FounderStates::new()];
        for peer in (0..NODES).filter(|&peer| peer != index) {
            for view in views.clone() {
                for report in &self.0[peer] {
                    let mut view = view.clone();
                    view.insert(report.node, report.clone());
                    views.push(view);
                }
            }
        }
        views
    }

    fn successors(&self) -> Vec<Self> {
        let wipes = (0..NODES).map(|index| self.lives(index) - 1).sum::<usize>();
        let mut next = Vec::new();
        for index in 0..NODES {
            let own = self.now(index);
            let outcomes: Vec<_> = self
                .views(index)
                .iter()
                .map(|view| decide(own, view))
                .collect();
            assert!(
                wipes > 0 || outcomes.iter().all(Result::is_ok),
                "false alarm: {self:?}"
            );
            let stages: HashSet<_> = outcomes.into_iter().flatten().flatten().collect();
            next.extend(stages.into_iter().map(|stage| {
                self.with(
                    index,
                    FounderState {
                        stage,
                        ..own.clone()
                    },
                )
            }));
            if wipes < WIPES {
                next.push(self.with(index, formatted(index, self.lives(index) as u8)));
            }
        }
        if wipes == 0 && next.len() == NODES {
            assert!(
                (0..NODES).all(|index| founded(self.now(index)).is_some()),
                "stuck: {self:?}"
            );
        }
        next
    }
}

fn founded(report: &FounderState) -> Option<&Roster> {
    report
        .stage
        .roster()
        .filter(|_| matches!(report.stage, Stage::Founded(_)))
}

#[test]
fn no_second_cluster_is_founded_while_a_founded_disk_survives() {
    let start = World(std::array::from_fn(|index| vec![formatted(index, 0)]));
    let (mut seen, mut open) = (HashSet::from([start.clone()]), vec![start]);
    let mut founded_anew = false;
    while let Some(world) = open.pop() {
        let alive: HashSet<_> = (0..NODES).filter_map(|i| founded(world.now(i))).collect();
        assert!(alive.len() <= 1, "two clusters: {world:?}");
        for report in (0..NODES).map(|index| world.now(index)) {
            let disk = report
                .stage
                .roster()
                .map(|roster| roster.disk_of(report.node));
            assert!(
                disk.is_none_or(|disk| disk == Some(report.disk)),
                "impostor: {world:?}"
            );
        }
        let ever: HashSet<_> = world.0.iter().flatten().filter_map(founded).collect();
        founded_anew |= ever.len() > 1;
        open.extend(
            world
                .successors()
                .into_iter()
                .filter(|next| seen.insert(next.clone())),
        );
    }
    println!("{} states", seen.len());
    assert!(founded_anew, "wiping every disk must allow a new cluster");
}

#[test]
fn a_founded_peer_outranks_one_with_another_roster() {
    let roster = |life| {
        Roster(
            [(0, 0), (1, 0), (2, life)]
                .map(|(i, life)| formatted(i, life))
                .map(|r| (r.node, r.disk))
                .into(),
        )
    };
    let at = |index, life, stage| FounderState {
        stage,
        ..formatted(index, life)
    };
    let own = at(0, 0, Stage::Recorded(roster(0)));
    let stray = at(2, 1, Stage::Recorded(roster(1)));
    let mut peers = FounderStates::from([(stray.node, stray)]);
    assert_eq!(decide(&own, &peers), Err(Conflict::Rosters(NodeId::new(3))));
    peers.insert(NodeId::new(2), at(1, 0, Stage::Founded(roster(0))));
    assert_eq!(decide(&own, &peers), Ok(Some(Stage::Founded(roster(0)))));
}
