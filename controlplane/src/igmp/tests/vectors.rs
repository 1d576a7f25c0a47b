//! Messages written out from the figures of the RFCs.

use super::*;
use crate::fixtures::hex;
use crate::igmp::wire::Error;
use crate::reader::Truncated;

#[test]
fn each_message_has_the_bytes_of_its_figure() {
    let specific = Query {
        suppress: true,
        robustness: 3,
        interval: Duration::from_secs(31_744),
        sources: sources(&[1, 2]),
        ..Query::new(Version::V3, GROUP, Duration::from_millis(12_800))
    };
    let records = vec![
        Record { kind: ToExclude, group: GROUP, sources: Vec::new() },
        Record { kind: Block, group: Ipv4Addr::new(232, 0, 0, 1), sources: sources(&[9]) },
    ];
    let linear = Query::new(Version::V2, GROUP, Duration::from_millis(25_500));
    for (bytes, message) in [
        ("11 00 eeff 00000000", Message::Query(general(Version::V1))),
        ("11 ff fdfd ef010101", Message::Query(linear)),
        ("11 80 6e77 ef010101  0b ff 0002 c0000201 c0000202", Message::Query(specific)),
        ("12 00 fdfc ef010101", Message::V1Report(GROUP)),
        ("16 00 f9fc ef010101", Message::V2Report(GROUP)),
        ("17 00 f8fc ef010101", Message::Leave(GROUP)),
        (
            "22 00 39ee 0000 0002  04 00 0000 ef010101  06 00 0001 e8000001 c0000209",
            Message::V3Report(records),
        ),
    ] {
        assert_eq!(message.encode(), hex(bytes), "{message:x?}");
        assert_eq!(Message::decode(&hex(bytes)), Ok(message));
    }
}

#[test]
fn response_times_round_down_and_intervals_up() {
    let max_response = Duration::from_millis(14_300);
    let interval = Duration::from_secs(129);
    let bytes =
        Message::Query(Query { max_response, interval, robustness: 8, ..general(Version::V3) })
            .encode();
    // 0x81 stands for 17 << 3 = 136. A robustness above 7 is sent as none.
    assert_eq!([bytes[1], bytes[8], bytes[9]], [0x81, 0, 0x81]);
}

#[test]
fn unknown_records_auxiliary_data_and_trailing_bytes_are_skipped() {
    let bytes = "22 00 0dc1 0000 0002  07 01 0000 ef020202 aaaaaaaa  04 00 0000 ef010101  8ede00";
    assert_eq!(Message::decode(&hex(bytes)), Ok(report(ToExclude, GROUP, Vec::new())));
    assert_eq!(Message::decode(&hex("16 00 f9fc ef010101 0000")), Ok(Message::V2Report(GROUP)));
}

#[test]
fn a_bad_message_is_dropped_whole_and_counted() {
    let short = (Error::Truncated(Truncated), Counter::Truncated);
    for (bytes, (error, counter)) in [
        ("16 00 f9fc ef0101", short),
        ("11 64 ee9b 00000000 0000", short),
        ("11 64 ee9a 00000000 0000 0001", short),
        ("22 00 e9fa 0000 0002  04 00 0000 ef010101", short),
        ("16 00 f9fd ef010101", (Error::Checksum, Counter::BadChecksum)),
        ("13 00 ecff 00000000", (Error::UnknownType(0x13), Counter::UnknownType)),
    ] {
        assert_eq!(Message::decode(&hex(bytes)), Err(error), "{bytes}");
        let mut router = Router::new();
        router.receive(&Packet::on_link(Protocol::Igmp, PORT, HOST, GROUP, hex(bytes)));
        assert_eq!((router.count(counter), router.changes.len()), (1, 0));
    }
}
