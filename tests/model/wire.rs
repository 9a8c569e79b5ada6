use std::time::Duration;

use flowproof::model::{Action, Command, Field, FlowMod, Instructions, Match, Rule, TableId, Xid};
use flowproof::wire::{FlowRemoved, FlowStats, Frame, Hello, Kind, MAX_LEN, Message, RemovedReason, Reply};

use crate::{corpus, rule};

fn decode(bytes: &[u8]) -> Result<Message, flowproof::wire::Error> {
    Message::decode(Frame::first(bytes).unwrap().unwrap())
}

#[test]
fn a_flow_mod_is_laid_out_as_the_specification_says() {
    let bytes = hex::decode(
        concat!(
            "040e006800000007",
            "0000000000000011 0000000000000000 01 00 000a 0000 0064 ffffffff ffffffff ffffffff 0000 0000",
            "0001 0016 80000a02 0800 80001908 0a000000 ff000000 0000",
            "0004 0018 00000000 0000 0010 00000002 0000 000000000000",
            "0001 0008 03 000000"
        )
        .replace(' ', ""),
    )
    .unwrap();
    let text =
        "table=1,cookie=0x11,idle_timeout=10,priority=100,ip,nw_dst=10.0.0.0/8,actions=output:2,goto_table:3";
    let message = Message::FlowMod(FlowMod::new(Command::Add, rule(text)));
    assert_eq!(decode(&bytes), Ok(message.clone()));
    assert_eq!(message.to_bytes(Xid(7)), bytes);
}

#[test]
fn every_field_goes_there_and_back_with_and_without_a_mask() {
    for &field in Field::MATCHABLE {
        for mask in [field.full_mask(), 1] {
            let matches = Match::any().with_masked(field, u128::MAX, mask);
            let instructions = Instructions::applying([Action::SetField(field, field.full_mask())]);
            let message =
                Message::FlowMod(FlowMod::new(Command::Add, Rule::new(TableId(0), 1, matches, instructions)));
            assert_eq!(decode(&message.to_bytes(Xid(1))), Ok(message), "{field}");
        }
    }
}

#[test]
fn a_long_reply_is_split_between_entries() {
    let entry = |n| FlowStats {
        rule: rule(&format!("priority={n},actions=output:1")),
        duration: Duration::ZERO,
        packets: n,
        bytes: 0,
    };
    let flows: Vec<FlowStats> = (0..2000).map(entry).collect();
    let mut bytes = Vec::new();
    Reply::Flow(flows.clone()).encode_parts(Xid(3), &mut bytes);
    let (mut joined, mut flags) = (Vec::new(), Vec::new());
    for frame in Frame::all(&bytes) {
        let Ok(Message::MultipartReply { reply: Reply::Flow(part), more }) = Message::decode(frame) else {
            panic!()
        };
        assert!(frame.bytes().len() <= MAX_LEN);
        joined.extend(part);
        flags.push(more);
    }
    assert_eq!((joined, flags), (flows, vec![true, true, false]));
}

#[test]
fn peers_settle_on_the_highest_version_that_both_list_or_else_the_lower_of_their_highest() {
    let hello = |version, bitmap| Hello { version, bitmap };
    assert_eq!(hello(6, Some(0b101_0010)).negotiate(hello(5, Some(0b11_0000))), 4);
    assert_eq!(hello(6, Some(0b101_0010)).negotiate(hello(5, None)), 5);
    assert_eq!(hello(1, None).negotiate(Hello::ONLY_1_3), 1);
}

/// Every message of the corpus, with the name of its file.
fn recorded() -> Vec<(String, Vec<u8>)> {
    let root = corpus::required();
    let mut messages = Vec::new();
    for folder in ["of13", "faucet-wire"] {
        for path in std::fs::read_dir(root.join(folder)).unwrap().map(|entry| entry.unwrap().path()) {
            if path.extension().is_some_and(|extension| extension != "yaml") {
                let (name, bytes) =
                    (path.file_name().unwrap().to_string_lossy(), std::fs::read(&path).unwrap());
                messages.extend(Frame::all(&bytes).map(|frame| (name.to_string(), frame.bytes().to_vec())));
            }
        }
    }
    assert!(messages.len() > 500);
    messages.sort();
    messages
}

#[test]
#[cfg_attr(not(corpus), ignore = "needs FLOWPROOF_CORPUS")]
fn every_recorded_message_decodes_and_means_the_same_when_written_again() {
    let mut refused = Vec::new();
    for (name, bytes) in recorded() {
        let Ok(message) = decode(&bytes) else {
            refused.push(name);
            continue;
        };
        let again = message.to_bytes(Xid(0));
        assert_eq!(decode(&again).as_ref(), Ok(&message), "{name}");
        if name.ends_with("to-switch.bin") && message.kind() == Kind::FLOW_MOD {
            assert!(matches!(message, Message::FlowMod(request) if request.rule.is_modelled()), "{name}");
        }
    }
    assert_eq!(refused, Vec::<String>::new());
}

/// Decodes damaged copies of the messages. Some must be accepted and some refused.
fn decode_damaged(messages: impl IntoIterator<Item = Vec<u8>>) {
    let mut rng = fastrand::Rng::with_seed(1);
    let (mut accepted, mut refused) = (0, 0);
    for bytes in messages {
        for _ in 0..40 {
            let mut damaged =
                bytes[..if rng.bool() { bytes.len() } else { rng.usize(8..=bytes.len()) }].to_vec();
            let (at, len) = (rng.usize(..damaged.len()), damaged.len() as u16);
            damaged[at] = [0, 0xff, rng.u8(..)][rng.usize(..3)];
            damaged[2..4].copy_from_slice(&len.to_be_bytes());
            *if decode(&damaged).is_ok() { &mut accepted } else { &mut refused } += 1;
        }
    }
    assert!(accepted > 0 && refused > 0);
}

#[test]
fn no_damage_to_a_message_makes_the_decoder_panic() {
    let own = Message::FlowMod(FlowMod::new(
        Command::Add,
        rule("tcp6,tp_dst=1,actions=dec_ttl,output:1,write_metadata:1"),
    ));
    decode_damaged(vec![own.to_bytes(Xid(1)); 20]);
}

#[test]
#[cfg_attr(not(corpus), ignore = "needs FLOWPROOF_CORPUS")]
fn no_damage_to_a_recorded_message_makes_the_decoder_panic() {
    decode_damaged(recorded().into_iter().map(|(_, bytes)| bytes));
}

#[test]
fn too_many_nanoseconds_do_not_carry_into_the_seconds() {
    let removed = FlowRemoved {
        rule: Rule::default(),
        reason: RemovedReason::DELETE,
        duration: Duration::ZERO,
        packets: 0,
        bytes: 0,
    };
    let mut bytes = Message::FlowRemoved(removed.clone()).to_bytes(Xid(0));
    bytes[20..28].fill(0xff);
    let duration = Duration::new(u32::MAX.into(), 999_999_999);
    assert_eq!(decode(&bytes), Ok(Message::FlowRemoved(FlowRemoved { duration, ..removed })));
}

/// A FlowMod with these instructions.
fn with_instructions(text: &str) -> Vec<u8> {
    let mut bytes = Message::FlowMod(FlowMod::new(Command::Add, Rule::default())).to_bytes(Xid(0));
    bytes.extend(hex::decode(text.replace(' ', "")).unwrap());
    bytes[3] = bytes.len() as u8;
    bytes
}

#[test]
fn an_action_or_instruction_that_is_not_padded_is_refused() {
    for text in ["0004 0012 00000000 00f4 000a 000000000000", "0077 0009 0000000000"] {
        let problem = decode(&with_instructions(text)).unwrap_err().problem;
        assert_eq!(problem, "the length of an action or instruction is not a multiple of 8");
    }
}

#[test]
fn a_repeated_instruction_is_written_back_as_a_repeat() {
    let bytes = with_instructions("0004 0008 00000000 0004 0010 00000000 0012 0008 00000000");
    assert_eq!(decode(&bytes).unwrap().to_bytes(Xid(0)), bytes);
}
