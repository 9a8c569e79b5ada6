//! What is wrong with a switch's rules although the switch does as it is told.

use super::env::Env;
use super::expected::Expected;
use super::outbox::Outbox;
use crate::model::Change;
use crate::proxy::concern::Concern;
use crate::proxy::ids::Seq;
use crate::proxy::time::Time;
use crate::wire::{ErrorMsg, PortDesc, PortReason};

#[derive(Default)]
pub struct Concerns {}

impl Concerns {
    pub fn list(&self) -> Vec<Concern> {
        Vec::new()
    }

    pub fn note_change(&mut self, _: &Change) {}

    pub fn note_ports(&mut self, _: Option<&[PortDesc]>) {}

    pub fn note_port(&mut self, _: PortReason, _: &PortDesc) {}

    pub fn note_refusal(&mut self, seq: Seq, _: &ErrorMsg, expected: &mut Expected, _: &Env<'_>) {
        expected.request(seq);
    }

    pub fn note_bundle_refusal(&mut self, refusal: BundleRefusal<'_>, _: &mut Expected, _: &Env<'_>) {
        _ = refusal.error;
    }

    pub fn tend(&mut self, expected: &mut Expected, _: &Env<'_>, _: &mut Outbox<'_>) -> Option<Time> {
        expected.accepted().keep(false);
        None
    }
}

/// A switch's error about a bundle, or about a message in one.
pub struct BundleRefusal<'a> {
    pub error: &'a ErrorMsg,
}
