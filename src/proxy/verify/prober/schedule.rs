//! The measurements that are under way, and whose turn it is.

use std::collections::{BTreeSet, VecDeque};

use rustc_hash::FxHashMap;

use super::measurement::{Measurement, State};
use super::pace::Urgency;
use crate::proxy::marker::Token;
use crate::proxy::time::Time;

pub struct Scheduled {
    pub measurement: Measurement,
    state: State,
    urgency: Urgency,
}

impl Scheduled {
    pub fn state(&self) -> State {
        self.state
    }

    pub fn urgency(&self) -> Urgency {
        self.urgency
    }
}

#[derive(Default)]
pub struct Schedule {
    all: FxHashMap<Token, Scheduled>,
    timers: BTreeSet<(Time, Token)>,
    /// By urgency. A measurement that has left its queue's state or urgency is passed over when its turn comes.
    queues: [VecDeque<Token>; 2],
}

impl Schedule {
    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn get(&self, token: Token) -> Option<&Scheduled> {
        self.all.get(&token)
    }

    pub fn get_mut(&mut self, token: Token) -> Option<&mut Scheduled> {
        self.all.get_mut(&token)
    }

    /// Adds a measurement at the back of its queue.
    pub fn add(&mut self, token: Token, measurement: Measurement, urgency: Urgency) {
        self.all.insert(token, Scheduled { measurement, state: State::Queued, urgency });
        self.queues[urgency as usize].push_back(token);
    }

    pub fn remove(&mut self, token: Token) -> Option<Measurement> {
        let scheduled = self.all.remove(&token)?;
        if let Some(deadline) = scheduled.state.deadline() {
            self.timers.remove(&(deadline, token));
        }
        if self.all.is_empty() {
            self.all.shrink_to(3);
        }
        Some(scheduled.measurement)
    }

    pub fn set_state(&mut self, token: Token, state: State) {
        let Some(scheduled) = self.all.get_mut(&token) else { return };
        if let Some(deadline) = std::mem::replace(&mut scheduled.state, state).deadline() {
            self.timers.remove(&(deadline, token));
        }
        match state.deadline() {
            Some(deadline) => _ = self.timers.insert((deadline, token)),
            None => self.queues[scheduled.urgency as usize].push_back(token),
        }
    }

    /// Makes a measurement urgent. If it is only waiting, it goes to the urgent queue at once.
    pub fn hurry(&mut self, token: Token) {
        if let Some(scheduled) =
            self.all.get_mut(&token).filter(|scheduled| scheduled.urgency == Urgency::Routine)
        {
            scheduled.urgency = Urgency::Urgent;
            if let State::Resting { .. } | State::Queued = scheduled.state {
                self.set_state(token, State::Queued);
            }
        }
    }

    pub fn has_queued(&self, urgency: Urgency) -> bool {
        !self.queues[urgency as usize].is_empty()
    }

    /// Puts the last of a queue first.
    pub fn promote_newest(&mut self, urgency: Urgency) {
        let queue = &mut self.queues[urgency as usize];
        queue.rotate_right(queue.len().min(1));
    }

    /// Takes the head of a queue. It is `None` if that measurement is no longer waiting there.
    pub fn pop(&mut self, urgency: Urgency) -> Option<Token> {
        let token = self.queues[urgency as usize].pop_front()?;
        self.get(token)
            .is_some_and(|next| next.state == State::Queued && next.urgency == urgency)
            .then_some(token)
    }

    pub fn next_deadline(&self) -> Option<Time> {
        self.timers.first().map(|&(deadline, _)| deadline)
    }

    /// A measurement whose deadline has come. The caller has to change its state or remove it.
    pub fn overdue(&self, now: Time) -> Option<(Token, State)> {
        let &(_, token) = self.timers.first().filter(|&&(deadline, _)| deadline <= now)?;
        Some((token, self.get(token)?.state))
    }
}
