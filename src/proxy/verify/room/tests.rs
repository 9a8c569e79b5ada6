use super::*;
use crate::model::{FlowMod, Xid};
use crate::proxy::verify::fixture::{CHANNEL, Fixture, route};
use crate::proxy::verify::outbox::Output;
use crate::wire::{ErrorMsg, Message};

fn full() -> ErrorMsg {
    ErrorMsg { kind: ErrorMsg::TABLE_FULL.0, code: ErrorMsg::TABLE_FULL.1, data: Vec::new() }
}

fn first(bytes: &[u8]) -> Frame<'_> {
    Frame::all(bytes).next().unwrap()
}

#[test]
fn our_rules_come_out_for_the_first_new_rule_that_needs_their_place() {
    let (mut fixture, expected) = Fixture::holding(&[&route(1, "drop")]);
    for (room, host, state) in [(4, 2, State::In), (3, 1, State::In), (3, 2, State::Leaving)] {
        fixture.abilities.room = Some(room);
        let request =
            Message::FlowMod(FlowMod::new(Command::Add, Rule::clone(&route(host, "drop")))).to_bytes(Xid(1));
        let mut part = Room::default();
        fixture
            .call(|env, out| part.make_way(&[Passing::new(first(&request)).unwrap()], &expected, env, out));
        assert_eq!((part.state, part.holds_until(&expected).is_some()), (state, state == State::Leaving));
    }
}

#[test]
fn the_controller_hears_of_a_refusal_only_if_the_second_try_fails_too() {
    for fails in [false, true] {
        let ((mut fixture, mut expected), mut room, rule) =
            (Fixture::holding(&[]), Room::default(), route(1, "drop"));
        let refusal = Refusal {
            seq: fixture.request(Command::Add, &rule, &mut expected).0,
            channel: CHANNEL,
            xid: Xid(7),
            error: full(),
        };
        assert!(fixture.call(|env, out| room.take_refusal(refusal, &expected, env, out)).is_none());
        fixture.tell_links();
        fixture.call(|env, out| room.tend(&mut expected, env, out));
        let asked = fixture.outputs.drain(..).filter_map(|output| match output {
            Output::Ask(xid, Message::FlowMod(_)) => fails.then(|| Message::Error(full()).to_bytes(xid)),
            Output::Ask(xid, _) => Some(Message::BarrierReply.to_bytes(xid)),
            _ => None,
        });
        for answer in asked.collect::<Vec<_>>() {
            assert!(room.retries.is_busy());
            fixture.call(|env, out| room.take_answer(first(&answer), &mut expected, env, out));
        }
        let errors =
            fixture.outputs.iter().filter(|output| matches!(output, Output::ToController(_, Xid(7), _)));
        assert_eq!((errors.count(), expected.shadow().len()), if fails { (1, 0) } else { (0, 1) });
        assert!(!room.retries.is_busy());
    }
}
