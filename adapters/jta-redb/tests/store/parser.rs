use proptest::collection::{btree_map, btree_set, vec};
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use crate::record::{Access, ReadWriteSet, Record, State};

fn records() -> impl Strategy<Value = Record> {
    let bytes = || vec(any::<u8>(), 0..12);
    let access = prop_oneof![
        Just(Access::Read),
        Just(Access::ReadForUpdate),
        Just(Access::Delete),
        bytes().prop_map(Access::Put)
    ];
    let prepared = (btree_map(bytes(), access, 0..5), btree_set(bytes(), 0..3))
        .prop_map(|(keys, prefixes)| State::Prepared(ReadWriteSet { keys, prefixes }));
    let state =
        prop_oneof![8 => prepared, 1 => Just(State::Committed), 1 => Just(State::RolledBack)];
    (any::<u64>(), state)
        .prop_map(|(prepared_at_millis, state)| Record { prepared_at_millis, state })
}

/// Bytes are refused, or are the one encoding of a record that reserves no more than they take.
fn check(bytes: &[u8]) {
    let Ok(record) = Record::decode(bytes) else { return };
    assert_eq!(record.encode(), bytes);
    if let State::Prepared(ReadWriteSet { keys, prefixes }) = &record.state {
        let values = keys.values().filter_map(|access| match access {
            Access::Put(value) => Some(value),
            _ => None,
        });
        let reserved: usize = keys.keys().chain(prefixes).chain(values).map(Vec::capacity).sum();
        assert!(reserved <= bytes.len());
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(2024),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_record_reads_back_and_no_part_of_one_does(record in records()) {
        let bytes = record.encode();
        prop_assert_eq!(Record::decode(&bytes), Ok(record));
        for length in 0..bytes.len() {
            prop_assert!(Record::decode(&bytes[..length]).is_err());
        }
        prop_assert!(Record::decode(&[&bytes[..], &[0]].concat()).is_err());
    }

    #[test]
    fn a_changed_byte_is_refused_or_read_as_it_stands(record in records(), at: Index, byte: u8) {
        let mut bytes = record.encode();
        *at.get_mut(&mut bytes) = byte;
        check(&bytes);
    }

    #[test]
    fn a_huge_length_at_any_offset_reserves_nothing(record in records()) {
        let bytes = record.encode();
        for at in 0..=bytes.len() - 4 {
            let mut bytes = bytes.clone();
            bytes[at..at + 4].fill(0xff);
            check(&bytes);
        }
    }
}
