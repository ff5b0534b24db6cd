//! The comparisons mean nothing unless the contenders do the same.

use cmdx_benches::{DEPTHS, LARGE, cases};

fn results(name: &str) -> [(u64, bool); 4] {
    let case = cases().into_iter().find(|case| case.name == name).unwrap();
    [0, 1, 2, LARGE].map(case.run)
}

#[test]
fn every_contender_does_the_same_work_in_the_same_order() {
    for depth in DEPTHS {
        for contender in [
            "cmdx/sync",
            "cmdx/ready",
            "cmdx/yield",
            "halves/sync",
            "halves/ready",
            "halves/yield",
            "hand/ready",
            "hand/yield",
            "tower/ready",
            "tower/yield",
            "boxed/ready",
            "boxed/yield",
        ] {
            assert_eq!(
                results(&format!("{contender}/{depth}")),
                results(&format!("hand/sync/{depth}"))
            );
        }
    }
    for stack in ["cmdx/ready", "cmdx/yield"] {
        assert_eq!(
            results(&format!("{stack}/10/floor")),
            results("hand/sync/10")
        );
    }
    assert_ne!(results("hand/sync/5"), results("hand/sync/10"));
}

#[test]
fn every_variant_does_the_work_of_its_baseline() {
    for mode in ["sync", "ready"] {
        for (baseline, variants) in [
            (
                "plain",
                &["pass-through", "false-gate", "deregistered", "no-callback"][..],
            ),
            ("appended", &["at", "before"]),
        ] {
            for variant in variants {
                assert_eq!(
                    results(&format!("{mode}/{variant}")),
                    results(&format!("{mode}/{baseline}"))
                );
            }
        }
    }
}

#[test]
fn every_real_case_gives_what_its_peer_gives() {
    let batches = cmdx_benches::real::batches();
    for ours in batches
        .iter()
        .filter(|batch| !batch.name.ends_with("/peer"))
    {
        let name = format!("{}/peer", ours.name.split_once('/').unwrap().0);
        let peer = batches.iter().find(|batch| batch.name == name).unwrap();
        assert_eq!((ours.run)(5), (peer.run)(5), "{}", ours.name);
    }
}
