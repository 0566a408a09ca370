//! Counts what runs have come across: a check proves nothing of a path never taken.

use std::cmp::Ordering;
use std::fmt;

use baton_core::protocol::{Configuration, Rank};
use baton_core::{AbstainReason, Notice, StandReason, StepDownReason, Waiver};

macro_rules! seen {
    ($($name:ident)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Seen { $($name),* }

        const ALL: &[Seen] = &[$(Seen::$name),*];
    };
}

seen! {
    Events Faults Crashes RecordsUnsynced CrashesWhileOpening CrashesAtPoints CleanStops PacketsLost
    Activations LaggingActivations SlotsInDoubt Takeovers UnfitCoordinatorsReplaced QuorumsLost
    SlotsDecided NoOpsDecided SlotsSettledByVotes SlotsFetchedUrgently SlotsTransferred
    SlotsReadFromDisk MessagesRelayed IdleHeartbeats
    BatchesRelayed BatchesResent Doubts EarlySuspicions FalseSuspicions
    SnapshotsWritten SnapshotsFailed SnapshotsInstalled SnapshotsRestored SnapshotsUnreadable
    StartsWithoutState TransfersAbandoned
    WaiversForValidation WaiversForWaitingLog WaiversForNoCurrentReplica
    WritesAcknowledged WritesNotApplied WritesUnknown RepliesLost SessionsExpired ReadsAnswered
    AlarmsRung WritesWithoutRecovery
    MembersAdded JoinersPromoted MembersRemoved DisksReplaced CoordinatorsRetired
    ResizesThereAndBack ChangesCompeting ChangesInterrupted ChangesRefused
    BarriersFoundInDoubt BarriersOverruled BarriersOfLaggingCoordinators ProposalsVoided
    LevelsRaised Downgrades OutdatedBuildsStopped TakeoversSuperseded
    EpochsSkipped StandsInEndedEpochs RetiredDisksStarted RetiredDisksDestroyed
    MajoritiesWithUnknownMembers
    WaitsForSnapshotWriter SuspicionsPassedOn FetchesSharingBudget ChannelsCut
    ShardsWithDifferentMembers ChangesOfSeveralShards
    ConnectionsOpenedByMessages MessagesEndedWithConnection
    FilesDamaged Rollbacks HolesReplayed DamageScrubbed FilesMended
    AbstentionsForHoles AbstentionsForRollbacks Readmissions Rejoins
    MinoritiesHealed SpreadDamageHealed RunsStuck
    ReplicasFenced Disputes Rebuilds
    StartsFromStores LazyCommitsLost SnapshotsInstalledInStores InstallationsResumed SnapshotsRemoved
    AppliesStalled MachinesFailed VersionsRaised CommandsTooNew OutdatedMachinesStopped
    EventsDelivered WatchersOvertaken WatchesOfTheFuture LocalReads FencingTokens ReadReplicasAdded
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Coverage([u64; ALL.len()]);

impl Default for Coverage {
    fn default() -> Self {
        Self([0; ALL.len()])
    }
}

impl Coverage {
    pub fn count(&mut self, seen: Seen) {
        self.add(seen, 1);
    }

    pub fn add(&mut self, seen: Seen, count: u64) {
        self.0[seen as usize] += count;
    }

    pub fn of(&self, seen: Seen) -> u64 {
        self.0[seen as usize]
    }

    pub fn merge(&mut self, other: &Self) {
        ALL.iter().for_each(|&seen| self.add(seen, other.of(seen)));
    }

    pub fn unseen(&self) -> Vec<Seen> {
        let all = ALL.iter().copied();
        all.filter(|&seen| self.of(seen) == 0).collect()
    }

    pub fn on_change(&mut self, before: &Configuration, after: &Configuration) {
        let joiners = |configuration: &Configuration| configuration.membership().joiners.len();
        let read_replicas = |it: &Configuration| it.of_rank(Rank::ReadReplica).len();
        self.count(match after.members.len().cmp(&before.members.len()) {
            _ if after.level > before.level => Seen::LevelsRaised,
            _ if after.version > before.version => Seen::VersionsRaised,
            _ if read_replicas(after) > read_replicas(before) => Seen::ReadReplicasAdded,
            Ordering::Greater => Seen::MembersAdded,
            Ordering::Less => Seen::MembersRemoved,
            Ordering::Equal if joiners(after) < joiners(before) => Seen::JoinersPromoted,
            Ordering::Equal if after.members == before.members => Seen::Readmissions,
            Ordering::Equal if joiners(after) == 0 => Seen::Rejoins,
            Ordering::Equal => Seen::DisksReplaced,
        });
    }

    pub fn on_notice(&mut self, notice: Notice, window: u64) {
        let seen = match notice {
            Notice::Activated { regions, .. } => {
                self.add(Seen::SlotsInDoubt, regions.free - regions.decided);
                Seen::Activations
            }
            Notice::SettledByVotes(slots) => return self.add(Seen::SlotsSettledByVotes, slots),
            Notice::Serving { lag, .. } if lag > 2 * window => Seen::LaggingActivations,
            Notice::Standing { reason, .. } => match reason {
                StandReason::Takeover => Seen::Takeovers,
                StandReason::CoordinatorUnfit => Seen::UnfitCoordinatorsReplaced,
                StandReason::NoCoordinator | StandReason::Preferred => return,
            },
            Notice::SteppedDown {
                reason: StepDownReason::NoQuorum,
                ..
            } => Seen::QuorumsLost,
            Notice::BudgetWaived(Waiver::OriginalValidation) => Seen::WaiversForValidation,
            Notice::BudgetWaived(Waiver::WaitingLogNearItsCap) => Seen::WaiversForWaitingLog,
            Notice::BudgetWaived(Waiver::NoCurrentReplica) => Seen::WaiversForNoCurrentReplica,
            Notice::SnapshotWritten(_) => Seen::SnapshotsWritten,
            Notice::SnapshotInstalled(_) => Seen::SnapshotsInstalled,
            Notice::Mended => Seen::FilesMended,
            Notice::Abstaining(AbstainReason::RecordsLost) => Seen::AbstentionsForHoles,
            Notice::Abstaining(AbstainReason::RolledBack { .. }) => Seen::AbstentionsForRollbacks,
            Notice::Fenced => Seen::ReplicasFenced,
            Notice::Disputed { .. } => Seen::Disputes,
            Notice::ApplyStalled(_) => Seen::AppliesStalled,
            Notice::Rebuilt => Seen::Rebuilds,
            _ => return,
        };
        self.count(seen);
    }
}

impl fmt::Display for Coverage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        ALL.iter()
            .try_for_each(|&seen| writeln!(f, "{:>12} {seen:?}", self.of(seen)))
    }
}
