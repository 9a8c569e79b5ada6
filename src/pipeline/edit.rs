//! The actions that change a packet.

use super::{Oracle, Rewrite, Unmodelled, Value};
use crate::model::{Action, Field, Match, VLAN_PRESENT, ethertype};

const ZERO: Value = Value::Const(0);
const CUSTOMER_TAG: [Field; 3] = [Field::PbbVlanVid, Field::PbbVlanPcp, Field::PbbVlanStag];

/// Why a packet goes no further.
pub(super) enum Halt {
    TtlExpired,
    Unmodelled(Unmodelled),
}

impl From<Unmodelled> for Halt {
    fn from(why: Unmodelled) -> Self {
        Halt::Unmodelled(why)
    }
}

pub(super) struct Editor<'a> {
    pub packet: &'a mut Rewrite,
    pub oracle: &'a mut dyn Oracle,
}

impl Editor<'_> {
    /// Applies an action to the packet. An action on a header that the packet lacks does nothing.
    pub fn apply(&mut self, action: &Action) -> Result<(), Halt> {
        match *action {
            Action::SetField(field, value) => return self.set_field(field, value),
            Action::SetNwTtl(ttl) => return self.set_field(Field::IpTtl, ttl.into()),
            Action::SetMplsTtl(ttl) => return self.set_field(Field::MplsTtl, ttl.into()),
            Action::DecNwTtl => return self.decrement(Field::IpTtl),
            Action::DecMplsTtl => return self.decrement(Field::MplsTtl),
            Action::PushVlan(tpid) => return self.push_vlan(tpid),
            Action::PushMpls(kind) => return self.push_mpls(kind),
            Action::PushPbb(_) => return self.push_pbb(),
            Action::PopVlan => self.pop(&Field::VLAN_STACK),
            Action::PopMpls(kind) => self.pop_mpls(kind),
            Action::PopPbb => self.pop_pbb(),
            Action::CopyTtlOut => {
                self.inner_ttl().into_iter().for_each(|inner| self.copy(inner, Field::MplsTtl))
            }
            Action::CopyTtlIn => {
                self.inner_ttl().into_iter().for_each(|inner| self.copy(Field::MplsTtl, inner))
            }
            Action::Opaque(ref part) => return Err(Unmodelled::Opaque(part.clone()).into()),
            Action::Output { .. } | Action::Group(_) | Action::SetQueue(_) => {}
        }
        Ok(())
    }

    pub fn holds(&mut self, field: Field, value: u128, mask: u128) -> bool {
        let before = self.packet.pull_back(&Match::any().with_masked(field, value, mask));
        before.is_some_and(|set| set.is_any() || self.oracle.test(&set))
    }

    pub fn is(&mut self, field: Field, value: impl Into<u128>) -> bool {
        self.holds(field, value.into(), u128::MAX)
    }

    pub fn has(&mut self, field: Field) -> bool {
        // Outermost first, so that nothing is asked about a field that the packet lacks.
        let needs: smallvec::SmallVec<[_; 4]> = field.prerequisites().collect();
        needs
            .iter()
            .rev()
            .all(|need| need.values.iter().any(|&value| self.holds(need.field, value, need.mask)))
    }

    fn put(&mut self, field: Field, value: impl Into<u128>) {
        self.packet.set(field, Value::Const(value.into() & field.full_mask()));
    }

    fn copy(&mut self, from: Field, to: Field) {
        self.packet.set(to, self.packet.get(from));
    }

    fn take(&mut self, from: Field, to: Field) {
        self.copy(from, to);
        self.packet.set(from, ZERO);
    }

    fn set_field(&mut self, field: Field, value: u128) -> Result<(), Halt> {
        match field {
            // These would change which other fields exist, or where the packet came from.
            Field::InPort
            | Field::InPhyPort
            | Field::EthType
            | Field::IpProto
            | Field::MplsBos
            | Field::Ipv6Exthdr => {
                return Err(Unmodelled::SetField(field).into());
            }
            // Open vSwitch tags an untagged packet; other switches refuse such a rule.
            Field::VlanVid => self.put(field, value | VLAN_PRESENT),
            _ if self.has(field) => self.put(field, value),
            _ => {}
        }
        Ok(())
    }

    fn decrement(&mut self, ttl: Field) -> Result<(), Halt> {
        if !self.has(ttl) {
            return Ok(());
        }
        if self.is(ttl, 0u8) || self.is(ttl, 1u8) {
            return Err(Halt::TtlExpired);
        }
        let lower = match self.packet.get(ttl) {
            Value::Const(value) => Value::Const(value - 1),
            Value::Input { field, less } => {
                Value::Input { field, less: less.checked_add(1).ok_or(Halt::TtlExpired)? }
            }
        };
        self.packet.set(ttl, lower);
        Ok(())
    }

    /// Moves every entry of a stack one place in. The outermost keeps its values.
    fn push<const N: usize>(&mut self, stack: &[[Field; N]]) {
        for pair in stack.windows(2).rev() {
            pair[0].iter().zip(pair[1]).for_each(|(&outer, inner)| self.copy(outer, inner));
        }
    }

    fn pop<const N: usize>(&mut self, stack: &[[Field; N]]) {
        for pair in stack.windows(2) {
            pair[0].iter().zip(pair[1]).for_each(|(&outer, inner)| self.take(inner, outer));
        }
    }

    fn push_vlan(&mut self, tpid: u16) -> Result<(), Halt> {
        if self.holds(Field::Vlan4Vid, VLAN_PRESENT, VLAN_PRESENT) {
            return Err(Unmodelled::StackDepth.into());
        }
        self.push(&Field::VLAN_STACK);
        self.put(Field::VlanVid, VLAN_PRESENT);
        self.put(Field::VlanPcp, 0u8);
        self.put(Field::VlanStag, tpid == ethertype::SERVICE_VLAN);
        Ok(())
    }

    fn push_mpls(&mut self, kind: u16) -> Result<(), Halt> {
        if self.has(Field::Mpls4Label) || self.has(Field::PbbIsid) {
            return Err(Unmodelled::StackDepth.into());
        }
        if self.has(Field::MplsLabel) {
            self.push(&Field::MPLS_STACK);
            self.put(Field::MplsBos, 0u8);
        } else {
            let label: u8 = if self.is(Field::EthType, ethertype::IPV6) { 2 } else { 0 };
            let ip = self.has(Field::IpTtl);
            let class: u128 =
                [1, 2, 4].into_iter().filter(|&bit| ip && self.holds(Field::IpDscp, bit, bit)).sum();
            let ttl = if ip && !self.is(Field::IpTtl, 0u8) {
                self.packet.get(Field::IpTtl)
            } else {
                Value::Const(64)
            };
            self.put(Field::MplsLabel, label);
            self.put(Field::MplsTc, class);
            self.put(Field::MplsBos, 1u8);
            self.packet.set(Field::MplsTtl, ttl);
            self.copy(Field::EthType, Field::MplsPayload);
        }
        self.put(Field::EthType, kind);
        Ok(())
    }

    /// Where `kind` misnames what lies beneath, `MplsPayload` stays set, which marks the frame as malformed.
    fn pop_mpls(&mut self, kind: u16) {
        if !self.has(Field::MplsLabel) {
            return;
        }
        if self.is(Field::MplsBos, 1u8) {
            Field::MPLS_STACK[0].iter().for_each(|&field| self.packet.set(field, ZERO));
            if self.is(Field::MplsPayload, kind) {
                self.packet.set(Field::MplsPayload, ZERO);
            }
        } else {
            self.pop(&Field::MPLS_STACK);
        }
        self.put(Field::EthType, kind);
    }

    /// The TTL just beneath the outermost label.
    fn inner_ttl(&mut self) -> Option<Field> {
        if self.has(Field::Mpls2Ttl) {
            return Some(Field::Mpls2Ttl);
        }
        let ip = self.has(Field::MplsTtl)
            && (self.is(Field::MplsPayload, ethertype::IPV4) || self.is(Field::MplsPayload, ethertype::IPV6));
        ip.then_some(Field::IpTtl)
    }

    fn push_pbb(&mut self) -> Result<(), Halt> {
        if self.has(Field::PbbIsid) || self.has(Field::Vlan2Pcp) {
            return Err(Unmodelled::StackDepth.into());
        }
        self.copy(Field::VlanPcp, Field::PbbPcp);
        self.copy(Field::EthDst, Field::PbbDst);
        self.copy(Field::EthSrc, Field::PbbSrc);
        self.copy(Field::EthType, Field::PbbType);
        Field::VLAN_STACK[0].iter().zip(CUSTOMER_TAG).for_each(|(&outer, inner)| self.take(outer, inner));
        self.put(Field::PbbIsid, 0u8);
        self.put(Field::EthType, ethertype::PBB);
        Ok(())
    }

    fn pop_pbb(&mut self) {
        if !self.has(Field::PbbIsid) {
            return;
        }
        let backbone = Field::VLAN_STACK.iter().flatten().chain(&[Field::PbbIsid, Field::PbbPcp]);
        backbone.for_each(|&field| self.packet.set(field, ZERO));
        self.take(Field::PbbDst, Field::EthDst);
        self.take(Field::PbbSrc, Field::EthSrc);
        self.take(Field::PbbType, Field::EthType);
        Field::VLAN_STACK[0].iter().zip(CUSTOMER_TAG).for_each(|(&outer, inner)| self.take(inner, outer));
    }
}
