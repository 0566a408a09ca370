use std::time::Duration;

use baton_engine::table::Command;
use baton_engine::{Client, ShardId};
use baton_loadgen::audit::{check_replicas, check_writes};
use baton_loadgen::load::{Keys, Load, Pace, Plan, Workload};
use baton_loadgen::testbed::PATIENCE;

use crate::support::*;

fn unique_writes() -> Plan {
    let workload = Workload {
        keys: Keys::Unique,
        ..Workload::default()
    };
    Plan::new(workload, Pace::per_second(2000), 4 * PATIENCE)
}

fn await_acknowledgements(load: &Load) {
    let enough = load.counts().acknowledged + 200;
    eventually("writes", || load.counts().acknowledged >= enough);
}

#[test]
fn a_write_that_is_missing_or_changed_fails_the_check() {
    let mut testbed = testbed(3, 2).start().unwrap();
    let (client, plan) = (client(&testbed), unique_writes());
    let load = Load::start(client.clone(), plan).unwrap();
    await_acknowledgements(&load);
    load.stop();
    let outcome = load.finish();
    let acknowledged = outcome.measurements.counts().acknowledged;
    assert_eq!(check_writes(&client, &outcome).unwrap(), acknowledged);
    check_replicas(&mut testbed).unwrap();

    let writes = (outcome.acknowledged).writes(&plan.workload, &client, ShardId::new(1));
    let key = &plan.workload.operation(writes.last().unwrap()).1;
    let value = b"12345678";
    for (damage, fault) in [
        (Command::Delete { key }, "is missing"),
        (Command::Set { key, value }, "has another value"),
    ] {
        write(&client, damage);
        let error = check_writes(&client, &outcome).unwrap_err().to_string();
        assert!(
            error.starts_with("1 of") && error.ends_with(fault),
            "{error}"
        );
    }
}

#[test]
fn writes_that_were_shed_are_not_looked_for() {
    let mut testbed = testbed(1, 2).start().unwrap();
    let narrow = Client::builder(testbed.cluster()).timeout(PATIENCE);
    let load = Load::start(
        narrow.queue_bytes(8 << 10).build().unwrap(),
        unique_writes(),
    )
    .unwrap();
    await_acknowledgements(&load);
    while load.counts().failed == 0 {
        stall(&mut testbed, Duration::from_millis(300));
    }
    await_acknowledgements(&load);
    load.stop();
    let outcome = load.finish();
    let checked = check_writes(&client(&testbed), &outcome).unwrap();
    assert_eq!(checked, outcome.measurements.counts().acknowledged);
}
