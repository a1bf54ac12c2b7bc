use miniz_oxide::deflate::compress_to_vec_zlib;
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use super::primitive::Writer;
use super::value::{MAX_DEPTH, MAX_VALUES};
use super::*;

/// All that an ActiveMQ 5.17 sent on one connection: a login, a scan, a refused commit, and
/// messages of each kind from its Java client.
const RECORDED: &[u8] = include_bytes!("recorded/session.bin");
const LIMIT: usize = 1 << 20;

fn read_all(chunks: &[&[u8]], limit: usize) -> Result<Vec<Inbound>, FrameError> {
    let (mut frames, mut all) = (Frames::new(limit), Vec::new());
    for chunk in chunks {
        frames.extend(chunk);
        while let Some(frame) = frames.next_frame()? {
            if let Inbound::Dispatch { delivery: Some(delivery), .. } = &frame {
                let _ = delivery.clone().open(limit);
            }
            all.push(frame);
        }
    }
    Ok(all)
}

/// What a consumer gets if a broker passes the message on as it is, after `tamper`.
fn relay(message: &Message, tamper: impl FnOnce(&mut Vec<u8>)) -> Result<Delivery, Malformed> {
    let send = Command::Send { queue: "q", message, sequence: 9, timestamp: 0, branch: None };
    let mut sent = send.encode("ID:c", 1, true)?.split_off(4);
    tamper(&mut sent);
    let mut frame = Writer::default();
    frame.byte(tag::DISPATCH).unset(5).object(tag::CONSUMER_ID).unset(1).long(1).long(1);
    frame.unset(1).flag(true).raw(&sent).int(0);
    match Inbound::decode(&frame.0)? {
        Inbound::Dispatch { delivery: Some(delivery), .. } => Ok(delivery),
        other => panic!("{other:?}"),
    }
}

fn values() -> impl Strategy<Value = Value> {
    let leaves = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        any::<i8>().prop_map(Value::from),
        any::<u16>().prop_map(Value::Char),
        any::<i16>().prop_map(Value::from),
        any::<i32>().prop_map(Value::from),
        any::<i64>().prop_map(Value::from),
        any::<f32>().prop_map(Value::from),
        any::<f64>().prop_map(Value::from),
        texts().prop_map(Value::from),
        any::<Vec<u8>>().prop_map(Value::from),
    ];
    leaves.prop_recursive(3, 12, 3, |inner| {
        prop_oneof![
            vec(inner.clone(), 0..3).prop_map(Value::List),
            btree_map(texts(), inner, 0..3).prop_map(Value::Map),
        ]
    })
}

fn texts() -> impl Strategy<Value = String> {
    vec(any::<char>(), 0..12).prop_map(String::from_iter)
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(61616),
        failure_persistence: None,
        cases: 1000,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_message_survives_the_wire(
        body in prop_oneof![
            Just(Body::Empty),
            texts().prop_map(Body::Text),
            any::<Vec<u8>>().prop_map(Body::Bytes),
        ],
        properties in btree_map(texts(), values(), 0..4),
        correlation in texts(),
    ) {
        let sent = properties.into_iter().fold(
            Message::new(body).with_correlation_id(correlation),
            |message, (name, value)| message.with_property(name, value),
        );
        let got = relay(&sent, |_| ()).unwrap().open(LIMIT).unwrap();
        prop_assert_eq!((got.body(), got.correlation_id()), (sent.body(), sent.correlation_id()));
        prop_assert!(got.properties().eq(sent.properties()));
        prop_assert_eq!(got.id(), Some("ID:c:1:1:9"));
    }

    #[test]
    fn frames_do_not_depend_on_how_the_stream_is_cut(size in 1..RECORDED.len()) {
        let chunks: Vec<_> = RECORDED.chunks(size).collect();
        prop_assert_eq!(read_all(&chunks, LIMIT), Ok(read_all(&[RECORDED], LIMIT).unwrap()));
    }

    #[test]
    fn damage_never_panics_and_spares_the_frames_before_it(
        damage in vec((any::<Index>(), any::<u8>()), 1..6),
    ) {
        let mut stream = RECORDED.to_vec();
        let mut first = stream.len();
        for (place, byte) in damage {
            *place.get_mut(&mut stream) = byte;
            first = first.min(place.index(stream.len()));
        }
        let sound = read_all(&[&RECORDED[..first]], LIMIT).unwrap();
        if let Ok(frames) = read_all(&[&stream], LIMIT) {
            prop_assert!(frames.starts_with(&sound));
        }
    }

    #[test]
    fn a_delivery_cut_short_is_an_error(text in texts(), place in any::<Index>()) {
        let cut = relay(&Message::text(text), |sent| sent.truncate(place.index(sent.len())));
        prop_assert!(cut.is_err());
    }
}

#[test]
fn a_recorded_session_is_understood() {
    let frames = read_all(&[RECORDED], LIMIT).unwrap();
    assert!(matches!(
        frames[0],
        Inbound::WireFormat(WireFormat { version: 12, max_silence_millis: 30_000, .. })
    ));
    let (mut codes, mut bodies, mut listed) = (Vec::new(), Vec::new(), 0);
    for frame in frames {
        match frame {
            Inbound::Reply { reply: Err(exception), .. } => codes.push(exception.xa_code()),
            Inbound::Reply { reply: Ok(Reply::Branches(all)), .. } => listed += all.len(),
            Inbound::Dispatch { delivery: Some(one), .. } => {
                bodies.push(one.open(LIMIT).unwrap().into_body());
            }
            _ => {}
        }
    }
    assert_eq!((codes, listed), (vec![Some(-4)], 1));
    let count = |body: Body| bodies.iter().filter(|one| **one == body).count();
    assert_eq!(count(Body::Text("zero \0, é, 漢, 🦀".into())), 2, "plain and compressed");
    assert_eq!(count(Body::Bytes(vec![0, 1, 255])), 2, "plain and compressed");
}

#[test]
fn a_frame_at_the_limit_is_read_and_one_over_is_refused_by_its_size_alone() {
    let mut frame = Writer::default();
    frame.size(LIMIT).unwrap().byte(tag::KEEP_ALIVE).unset(LIMIT - 1);
    assert_eq!(read_all(&[&frame.0], LIMIT), Ok(vec![Inbound::KeepAlive { wants_reply: false }]));
    assert_eq!(read_all(&[&frame.0[..4]], LIMIT - 1), Err(FrameError::TooLarge(LIMIT)));
}

#[test]
fn compressed_content_unpacks_up_to_the_limit() {
    let packed = [&1000_i32.to_be_bytes()[..], &compress_to_vec_zlib(&[7; 1000], 6)].concat();
    // The flag is followed by 34 bytes of fields that are the broker's to fill in.
    let set_compressed = |sent: &mut Vec<u8>| *sent.iter_mut().nth_back(34).unwrap() = 1;
    let delivery = relay(&Message::bytes(packed.clone()), set_compressed).unwrap();
    assert_eq!(delivery.clone().open(1000).unwrap().into_body(), Body::Bytes(vec![7; 1000]));
    assert_eq!(delivery.open(999).unwrap().into_body(), Body::Opaque(packed));
}

#[test]
fn properties_are_held_to_their_limits_in_both_directions() {
    let nested = |depth| (0..depth).fold(Value::Null, |inner, _| Value::List(vec![inner]));
    let wide = |count: usize| Value::List(vec![Value::Null; count - 1]);
    let encode = |value| value::encode(&[("p".to_owned(), value)].into());
    assert!(encode(nested(MAX_DEPTH + 1)).is_err() && encode(wide(MAX_VALUES + 1)).is_err());

    let (deepest, widest) = (encode(nested(MAX_DEPTH)).unwrap(), encode(wide(MAX_VALUES)).unwrap());
    assert!(value::decode(&deepest).is_ok() && value::decode(&widest).is_ok());
    // Wrapping the value in one more list adds a level, and a value.
    let wrapped = |bytes: &[u8]| [&bytes[..7], &[12, 0, 0, 0, 1], &bytes[7..]].concat();
    assert!(value::decode(&wrapped(&deepest)).unwrap_err().0.contains("32 deep"));
    assert!(value::decode(&wrapped(&widest)).unwrap_err().0.contains("65,536 values"));
}

#[test]
fn a_header_takes_up_to_65535_bytes() {
    let sent = |size| relay(&Message::default().with_correlation_id("x".repeat(size)), |_| ());
    assert!(sent(65_535).is_ok() && sent(65_536).is_err());
}

#[test]
fn a_scan_whose_count_has_wrapped_is_read_whole() {
    let list = |count: u16, branches| {
        let mut frame = Writer::default();
        frame.byte(tag::ARRAY_RESPONSE).unset(9).flag(true).raw(&count.to_be_bytes());
        for _ in 0..branches {
            frame.object(tag::XA_TRANSACTION_ID).int(1).unset(2);
        }
        match Inbound::decode(&frame.0) {
            Ok(Inbound::Reply { reply: Ok(Reply::Branches(all)), .. }) => Some(all.len()),
            _ => None,
        }
    };
    assert_eq!([list(2, 65_538), list(2, 2), list(2, 1)], [Some(65_538), Some(2), None]);
}
