//! Reduced, ordered, multi-terminal binary decision diagrams over header bits.
//!
//! All diagrams live in one arena, where equal subgraphs are one node, so equal functions are equal
//! [`Node`]s. A leaf is a number whose meaning is the caller's; a set of packets has the leaves
//! [`Node::NONE`] and [`Node::ALL`]. Nothing is freed before the arena is. Recursion is as deep as the header
//! has bits, and no deeper.

mod graft;

use rustc_hash::{FxHashMap, FxHashSet};

use self::graft::Filled;
use super::order::{ORDER, Var};
use super::{Limits, Undecided};
use crate::model::Match;

/// The limits have been reached.
#[derive(Clone, Copy, Debug)]
pub struct Exhausted;

impl From<Exhausted> for Undecided {
    fn from(_: Exhausted) -> Self {
        Undecided::Limit
    }
}

pub type Bounded<T> = Result<T, Exhausted>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Node(u32);

const LEAF: u32 = 1 << 31;
/// Leaves from here up mark the places where [`Diagram::graft`] has a diagram to put.
const HOLE: u32 = 1 << 30;

impl Node {
    pub const NONE: Node = Node::leaf(0);
    pub const ALL: Node = Node::leaf(1);

    pub const fn leaf(value: u32) -> Node {
        Node(LEAF | value)
    }

    /// The number in a leaf.
    pub fn value(self) -> Option<u32> {
        self.0.checked_sub(LEAF)
    }
}

#[derive(Clone, Copy)]
struct Inner {
    var: Var,
    low: Node,
    high: Node,
    /// The first node made with this as its younger child, or [`Node::NONE`].
    heir: Node,
}

/// A diagram, with what one pass over it finds.
pub struct Survey {
    root: Node,
    /// In order.
    pub leaves: Vec<u32>,
    /// The last variable that it tests.
    last: Option<Var>,
}

/// Names a binary operation in the cache.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Operation(u32);

const WITHIN: Operation = Operation(1);
const WITHOUT: Operation = Operation(2);
const OR: Operation = Operation(3);

const MAX_CACHE: usize = 1 << 21;

pub struct Diagram {
    nodes: Vec<Inner>,
    /// The nodes that are no node's heir. Most nodes are links in a chain, like the bits of an address, and are
    /// found through their child, which is in the processor's cache when a hash table would not be.
    unique: FxHashMap<(Var, Node, Node), Node>,
    /// Recent results of binary operations. A new one overwrites an old one.
    cache: Vec<(Operation, Node, Node, Node)>,
    /// For each node, the last pass over one diagram to visit it, and what that made of it.
    visits: Vec<(Operation, Node)>,
    /// Recent results of grafting, kept like `cache`.
    fills: Vec<Filled>,
    operations: u32,
    space: usize,
    steps: u64,
}

fn slot(a: u32, b: Node, c: Node, size: usize) -> usize {
    let key = (u64::from(b.0) << 32 | u64::from(c.0)) ^ u64::from(a).wrapping_mul(0xd6e8_feb8_6659_fd93);
    ((key ^ key >> 29).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - size.ilog2())) as usize
}

impl Diagram {
    pub fn new(limits: &Limits) -> Self {
        Diagram {
            nodes: Vec::new(),
            unique: FxHashMap::default(),
            cache: vec![Default::default(); 1 << 13],
            visits: Vec::new(),
            fills: Vec::new(),
            operations: OR.0,
            space: limits.nodes.min(HOLE as usize / 2),
            steps: limits.steps,
        }
    }

    /// Accounts for work.
    pub fn spend(&mut self, steps: usize) -> Bounded<()> {
        self.steps = self.steps.checked_sub(steps as u64).ok_or(Exhausted)?;
        Ok(())
    }

    pub fn steps_left(&self) -> u64 {
        self.steps
    }

    /// Accounts for memory that is kept, in nodes.
    pub fn occupy(&mut self, nodes: usize) -> Bounded<()> {
        self.space = self.space.checked_sub(nodes).ok_or(Exhausted)?;
        self.spend(nodes)
    }

    /// Checks that there is room for memory that is soon freed.
    pub fn afford(&self, nodes: usize) -> Bounded<()> {
        if nodes <= self.space { Ok(()) } else { Err(Exhausted) }
    }

    /// A name for a new operation.
    pub fn operation(&mut self) -> Operation {
        self.operations += 1;
        Operation(self.operations)
    }

    /// The first variable that a diagram tests. A leaf's is past all others.
    #[inline]
    pub fn var(&self, node: Node) -> Var {
        self.nodes.get(node.0 as usize).map_or(Var::MAX, |inner| inner.var)
    }

    /// What a diagram is where `var` is 0 and where it is 1. It must test nothing before `var`.
    #[inline]
    pub fn split(&self, node: Node, var: Var) -> [Node; 2] {
        match self.nodes.get(node.0 as usize) {
            Some(inner) if inner.var == var => [inner.low, inner.high],
            _ => [node, node],
        }
    }

    /// The diagram that tests `var`, which must come before all that `low` and `high` test.
    pub fn node(&mut self, var: Var, low: Node, high: Node) -> Bounded<Node> {
        if low == high {
            return Ok(low);
        }
        let new = Node(self.nodes.len() as u32);
        // Leaves count as older than any node.
        let younger = (low.0 as i32).max(high.0 as i32) as u32 as usize;
        let found = match self.nodes.get(younger).map(|child| child.heir) {
            Some(Node::NONE) => {
                self.nodes[younger].heir = new;
                new
            }
            Some(heir) if self.var(heir) == var && self.split(heir, var) == [low, high] => heir,
            _ => *self.unique.entry((var, low, high)).or_insert(new),
        };
        if found == new {
            self.nodes.push(Inner { var, low, high, heir: Node::NONE });
            if self.nodes.len() > 8 * self.cache.len() && self.cache.len() < MAX_CACHE {
                self.cache.resize(2 * self.cache.len(), Default::default());
            }
            self.occupy(1)?;
        }
        Ok(found)
    }

    /// The packets of a match.
    pub fn cube(&mut self, matches: &Match) -> Bounded<Node> {
        let literals = ORDER.literals(matches);
        self.spend(literals.len())?;
        literals.into_iter().try_rfold(Node::ALL, |rest, (var, set)| {
            if set { self.node(var, Node::NONE, rest) } else { self.node(var, rest, Node::NONE) }
        })
    }

    /// Combines two diagrams packet by packet. `settle` must answer for two leaves, and may for any pair.
    pub fn combine(
        &mut self,
        operation: Operation,
        a: Node,
        b: Node,
        settle: &mut impl FnMut(Node, Node) -> Option<Node>,
    ) -> Bounded<Node> {
        if let Some(result) = settle(a, b) {
            return Ok(result);
        }
        let (cached, left, right, result) = self.cache[slot(operation.0, a, b, self.cache.len())];
        if (cached, left, right) == (operation, a, b) {
            return Ok(result);
        }
        self.spend(1)?;
        let var = self.var(a).min(self.var(b));
        let ([a0, a1], [b0, b1]) = (self.split(a, var), self.split(b, var));
        let low = self.combine(operation, a0, b0, settle)?;
        let high = self.combine(operation, a1, b1, settle)?;
        let result = self.node(var, low, high)?;
        let at = slot(operation.0, a, b, self.cache.len());
        self.cache[at] = (operation, a, b, result);
        Ok(result)
    }

    /// `a` inside a set, and [`Node::NONE`] outside it. For two sets, their intersection.
    pub fn within(&mut self, a: Node, set: Node) -> Bounded<Node> {
        self.combine(WITHIN, a, set, &mut |a, set| match (a, set) {
            (Node::NONE, _) | (_, Node::NONE) => Some(Node::NONE),
            _ => (set == Node::ALL || a == set).then_some(a),
        })
    }

    /// `a` where `b` is [`Node::NONE`], and that elsewhere. For two sets, their difference.
    pub fn without(&mut self, a: Node, b: Node) -> Bounded<Node> {
        self.combine(WITHOUT, a, b, &mut |a, b| match b {
            Node::NONE => Some(a),
            _ => (a == Node::NONE || a == b || b.value().is_some()).then_some(Node::NONE),
        })
    }

    /// `a`, with `b` wherever that is [`Node::NONE`]. For two sets, their union.
    pub fn or(&mut self, a: Node, b: Node) -> Bounded<Node> {
        self.combine(OR, a, b, &mut |a, b| match a {
            Node::NONE => Some(b),
            _ => (b == Node::NONE || a == b || a.value().is_some()).then_some(a),
        })
    }

    /// The packets of any of these matches.
    pub fn union(&mut self, matches: &[Match]) -> Bounded<Node> {
        match matches {
            [] => Ok(Node::NONE),
            [only] => self.cube(only),
            _ => {
                let (left, right) = matches.split_at(matches.len() / 2);
                let (left, right) = (self.union(left)?, self.union(right)?);
                self.or(left, right)
            }
        }
    }

    fn begin_pass(&mut self) -> Operation {
        self.visits.resize(self.nodes.len(), Default::default());
        self.operation()
    }

    /// The numbers in a diagram's leaves, in order.
    pub fn leaves(&mut self, root: Node) -> Bounded<Vec<u32>> {
        Ok(self.survey(root)?.leaves)
    }

    pub fn survey(&mut self, root: Node) -> Bounded<Survey> {
        let (pass, mut last) = (self.begin_pass(), None);
        let (mut leaves, mut stack) = (FxHashSet::default(), vec![root]);
        while let Some(node) = stack.pop() {
            if let Some(value) = node.value() {
                leaves.insert(value);
            } else if std::mem::replace(&mut self.visits[node.0 as usize].0, pass) != pass {
                self.spend(1)?;
                last = last.max(Some(self.var(node)));
                stack.extend(self.split(node, self.var(node)));
            }
        }
        let mut leaves: Vec<_> = leaves.into_iter().collect();
        leaves.sort_unstable();
        Ok(Survey { root, leaves, last })
    }

    /// Replaces each leaf by another, or by a diagram that tests only later variables than `root` does.
    pub fn map(&mut self, root: Node, change: &mut impl FnMut(u32) -> Node) -> Bounded<Node> {
        let pass = self.begin_pass();
        self.map_from(pass, root, change)
    }

    fn map_from(
        &mut self,
        pass: Operation,
        node: Node,
        change: &mut impl FnMut(u32) -> Node,
    ) -> Bounded<Node> {
        if let Some(value) = node.value() {
            return Ok(change(value));
        }
        let (last, result) = self.visits[node.0 as usize];
        if last == pass {
            return Ok(result);
        }
        self.spend(1)?;
        let Inner { var, low, high, .. } = self.nodes[node.0 as usize];
        let mapped = (self.map_from(pass, low, change)?, self.map_from(pass, high, change)?);
        let result = if mapped == (low, high) { node } else { self.node(var, mapped.0, mapped.1)? };
        self.visits[node.0 as usize] = (pass, result);
        Ok(result)
    }
}
