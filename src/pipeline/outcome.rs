//! What leaves a switch.

use smallvec::SmallVec;

use super::Rewrite;
use crate::model::{Field, GroupId, Header, MeterId, Opaque, PortNo};

/// Why the model cannot say what happens next.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, thiserror::Error)]
pub enum Unmodelled {
    #[error("{}", match .0 { Opaque::Text(text) => format!("{text:?} is not modelled"), Opaque::Wire(_) => "an extension field or action is not modelled".into() })]
    Opaque(Opaque),
    #[error("setting {0} is not modelled")]
    SetField(Field),
    #[error("output to {0} is not modelled")]
    Output(PortNo),
    #[error("group {0} is not defined")]
    MissingGroup(GroupId),
    #[error("group {0} has a type that OpenFlow 1.3 does not define")]
    GroupKind(GroupId),
    #[error("groups loop, or fan out past the limit")]
    GroupLimit,
    #[error("tags are stacked deeper than the model follows")]
    StackDepth,
    #[error("goto_table does not lead to a later table")]
    BackwardGoto,
}

/// One copy of the packet, sent to a port. `P` is a [`Rewrite`] for a set of packets, or a [`Header`].
///
/// For a set, the ingress port is not known: the copy is to be left out wherever `port` is the ingress
/// port, and `IN_PORT` stands for that port. [`concrete`] does both.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Emit<P> {
    pub port: PortNo,
    pub packet: P,
    pub queue: Option<u32>,
    /// The meters passed on the way, in order.
    pub meters: SmallVec<[MeterId; 2]>,
}

/// Part of an outcome. An outcome is a multiset of these.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Effect<P> {
    Emit(Emit<P>),
    /// The switch picks one of these, each with its weight.
    Select(Vec<(u16, Vec<Effect<P>>)>),
    /// The first whose watched port and group are live. It is left open only where port state is unknown.
    Failover(Vec<(PortNo, GroupId, Vec<Effect<P>>)>),
    /// Anything may happen from here on.
    Unknown(Unmodelled),
}

/// The outcome for one packet, sorted so that equal outcomes compare equal.
///
/// The packets that leave carry no ingress port or metadata. They keep their tunnel id.
pub fn concrete(effects: &[Effect<Rewrite>], input: &Header) -> Vec<Effect<Header>> {
    concrete_all(effects.iter(), input)
}

/// [`concrete`], for effects that are not in one slice.
pub(super) fn concrete_all<'a>(
    effects: impl Iterator<Item = &'a Effect<Rewrite>>,
    input: &Header,
) -> Vec<Effect<Header>> {
    let ingress = input.in_port();
    let resolve = |effect: &Effect<Rewrite>| {
        Some(match effect {
            Effect::Emit(emit) if emit.port == ingress && ingress != PortNo::CONTROLLER => return None,
            Effect::Emit(emit) => Effect::Emit(Emit {
                port: if emit.port == PortNo::IN_PORT { ingress } else { emit.port },
                packet: emit.packet.apply(input).arriving_on(PortNo(0)),
                queue: emit.queue,
                meters: emit.meters.clone(),
            }),
            Effect::Select(buckets) => {
                let mut buckets: Vec<_> =
                    buckets.iter().map(|(weight, e)| (*weight, concrete(e, input))).collect();
                buckets.sort();
                Effect::Select(buckets)
            }
            Effect::Failover(buckets) => Effect::Failover(
                buckets.iter().map(|(port, group, e)| (*port, *group, concrete(e, input))).collect(),
            ),
            Effect::Unknown(why) => Effect::Unknown(why.clone()),
        })
    };
    // A copy is large, so they are put nearly in order before they are made.
    let mut effects: SmallVec<[_; 8]> = effects.collect();
    effects.sort_by_key(|effect| if let Effect::Emit(emit) = effect { emit.port } else { PortNo::ANY });
    let mut outcome = Vec::with_capacity(effects.len());
    outcome.extend(effects.into_iter().filter_map(resolve));
    outcome.sort();
    outcome
}

/// The forms that an outcome can take. Each is a sorted list of the copies that leave, for one choice of bucket
/// in every select group. A fast-failover group whose ports' state is not known takes its first bucket.
///
/// Fails where the outcome is unknown or has more than `limit` forms.
pub fn forms<P: Ord>(effects: &[Effect<P>], limit: usize) -> Result<Vec<Vec<&Emit<P>>>, Unmodelled> {
    let mut all = vec![Vec::new()];
    for effect in effects {
        let mut choices = Vec::new();
        match effect {
            Effect::Emit(emit) => all.iter_mut().for_each(|form| form.push(emit)),
            Effect::Unknown(why) => return Err(why.clone()),
            Effect::Select(buckets) => {
                for (_, bucket) in buckets {
                    choices.extend(forms(bucket, limit)?);
                }
            }
            Effect::Failover(buckets) => {
                if let Some((.., bucket)) = buckets.first() {
                    choices = forms(bucket, limit)?;
                }
            }
        }
        if all.len() * choices.len() > limit {
            return Err(Unmodelled::GroupLimit);
        }
        if !choices.is_empty() {
            all = all.iter().flat_map(|form| choices.iter().map(|more| [&form[..], more].concat())).collect();
        }
    }
    all.iter_mut().for_each(|form| form.sort());
    all.sort();
    all.dedup();
    Ok(all)
}
