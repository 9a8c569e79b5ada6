//! One flow table, indexed for lookup and for overlap.
//!
//! The index is a ternary decision tree. An inner node names a header bit, and has a child for the rules
//! that need it 0, one for those that need it 1, and one for those that do not care. Each rule is in exactly
//! one leaf, so nothing is copied and an update walks one path. A query visits the "do not care" child and
//! whichever of the others it agrees with. A leaf that grows too long splits on its most even bit.

use std::sync::Arc;

use smallvec::{SmallVec, smallvec};

use super::{Header, Match, Rule, WORDS};

const LEAF_RULES: usize = 16;

#[derive(Clone, Debug)]
enum Node {
    /// Rules in lookup order.
    Leaf(Vec<Arc<Rule>>),
    /// The three children are adjacent, from `first`.
    Inner { word: u8, bit: u8, first: u32 },
}

#[derive(Clone, Debug, Default)]
pub struct Table {
    nodes: Vec<Node>,
    len: usize,
}

/// Which child a match belongs to.
fn side(matches: &Match, word: u8, bit: u8) -> usize {
    let (value, mask) = matches.word(word.into());
    if mask >> bit & 1 == 0 { 2 } else { (value >> bit & 1) as usize }
}

impl Table {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Every rule, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = &Arc<Rule>> {
        self.nodes.iter().flat_map(|node| match node {
            Node::Leaf(rules) => rules.as_slice(),
            Node::Inner { .. } => &[],
        })
    }

    /// Every rule, in lookup order.
    pub fn sorted(&self) -> Vec<&Arc<Rule>> {
        let mut rules: Vec<_> = self.iter().collect();
        rules.sort_unstable_by(|a, b| a.precedence(b));
        rules
    }

    fn leaf_of(&self, matches: &Match) -> usize {
        let mut at = 0;
        while let Some(&Node::Inner { word, bit, first }) = self.nodes.get(at) {
            at = first as usize + side(matches, word, bit);
        }
        at
    }

    /// The rule with exactly this priority and match.
    pub fn get(&self, priority: u16, matches: &Match) -> Option<&Arc<Rule>> {
        let Node::Leaf(rules) = self.nodes.get(self.leaf_of(matches))? else { return None };
        let at = rules.binary_search_by(|rule| (priority, &rule.matches).cmp(&(rule.priority, matches)));
        rules.get(at.ok()?)
    }

    /// Adds a rule, and returns the version that it replaces.
    pub fn insert(&mut self, rule: Arc<Rule>) -> Option<Arc<Rule>> {
        if self.nodes.is_empty() {
            self.nodes.push(Node::Leaf(Vec::new()));
        }
        let leaf = self.leaf_of(&rule.matches);
        let Node::Leaf(rules) = &mut self.nodes[leaf] else { return None };
        match rules.binary_search_by(|other| other.precedence(&rule)) {
            Ok(at) => return Some(std::mem::replace(&mut rules[at], rule)),
            Err(at) => rules.insert(at, rule),
        }
        self.len += 1;
        // A leaf that no bit divides is tried again only when it has doubled.
        if rules.len() >= LEAF_RULES && rules.len().is_power_of_two() {
            self.split(leaf);
        }
        None
    }

    /// Removes the entry with this rule's priority and match.
    pub fn remove(&mut self, rule: &Rule) -> Option<Arc<Rule>> {
        let leaf = self.leaf_of(&rule.matches);
        let Node::Leaf(rules) = self.nodes.get_mut(leaf)? else { return None };
        let removed = rules.remove(rules.binary_search_by(|other| other.precedence(rule)).ok()?);
        self.len -= 1;
        // Nodes are not freed one by one. Rebuilding a mostly empty tree keeps memory flat under churn.
        if self.nodes.len() > 4 * self.len + LEAF_RULES {
            *self = self.iter().cloned().collect();
        }
        Some(removed)
    }

    fn split(&mut self, leaf: usize) {
        let first = self.nodes.len() as u32;
        let Node::Leaf(rules) = &mut self.nodes[leaf] else { return };
        let Some((word, bit)) = best_bit(rules) else { return };
        let mut children: [Vec<Arc<Rule>>; 3] = Default::default();
        for rule in std::mem::take(rules) {
            children[side(&rule.matches, word, bit)].push(rule);
        }
        self.nodes[leaf] = Node::Inner { word, bit, first };
        self.nodes.extend(children.map(Node::Leaf));
    }

    /// The leaves that a query with these bits can reach.
    fn leaves(&self, side: impl Fn(u8, u8) -> usize) -> impl Iterator<Item = &[Arc<Rule>]> {
        let mut stack: SmallVec<[u32; 64]> = smallvec![0];
        std::iter::from_fn(move || {
            loop {
                match *self.nodes.get(stack.pop()? as usize)? {
                    Node::Leaf(ref rules) => return Some(&rules[..]),
                    Node::Inner { word, bit, first } => {
                        stack.push(first + 2);
                        match side(word, bit) {
                            2 => stack.extend([first, first + 1]),
                            fixed => stack.push(first + fixed as u32),
                        }
                    }
                }
            }
        })
    }

    fn walk<'a>(&'a self, side: impl Fn(u8, u8) -> usize, visit: impl FnMut(&'a [Arc<Rule>])) {
        self.leaves(side).for_each(visit);
    }

    /// The rule that a packet hits.
    pub fn lookup(&self, header: &Header) -> Option<&Arc<Rule>> {
        self.lookup_among(header, |_| true)
    }

    /// The rule that a packet would hit if the table held only the rules that `keep` accepts.
    pub fn lookup_among(&self, header: &Header, keep: impl Fn(&Arc<Rule>) -> bool) -> Option<&Arc<Rule>> {
        let mut best: Option<&Arc<Rule>> = None;
        self.walk(
            |word, bit| (header.0[usize::from(word)] >> bit & 1) as usize,
            |rules| {
                let floor = best.map_or(0, |rule| rule.priority);
                let mut candidates = rules.iter().take_while(|rule| rule.priority >= floor);
                if let Some(rule) = candidates.find(|rule| rule.matches.matches(header) && keep(rule))
                    && best.is_none_or(|best| rule.precedence(best).is_lt())
                {
                    best = Some(rule);
                }
            },
        );
        best
    }

    /// Calls `visit` on each rule that a packet matches, in no particular order.
    pub fn for_matching<'a>(&'a self, header: &Header, mut visit: impl FnMut(&'a Arc<Rule>)) {
        self.walk(
            |word, bit| (header.0[usize::from(word)] >> bit & 1) as usize,
            |rules| rules.iter().filter(|rule| rule.matches.matches(header)).for_each(&mut visit),
        );
    }

    /// Calls `visit` on each rule that overlaps `matches`, in no particular order.
    pub fn for_overlapping<'a>(&'a self, matches: &Match, mut visit: impl FnMut(&'a Arc<Rule>)) {
        self.walk(
            |word, bit| side(matches, word, bit),
            |rules| rules.iter().filter(|rule| rule.matches.overlaps(matches)).for_each(&mut visit),
        );
    }

    /// The same rules, for a caller that may not want them all.
    pub(crate) fn iter_overlapping<'a>(&'a self, matches: &'a Match) -> impl Iterator<Item = &'a Arc<Rule>> {
        let rules = self.leaves(|word, bit| side(matches, word, bit)).flatten();
        rules.filter(|rule| rule.matches.overlaps(matches))
    }

    /// The rules that overlap `matches`, in lookup order.
    pub fn overlapping(&self, matches: &Match) -> Vec<&Arc<Rule>> {
        let mut rules = Vec::new();
        self.for_overlapping(matches, |rule| rules.push(rule));
        rules.sort_unstable_by(|a, b| a.precedence(b));
        rules
    }
}

impl FromIterator<Arc<Rule>> for Table {
    fn from_iter<I: IntoIterator<Item = Arc<Rule>>>(rules: I) -> Self {
        let mut table = Table::default();
        for rule in rules {
            table.insert(rule);
        }
        table
    }
}

/// The bit that lets a query skip the most rules, if any bit divides them at all.
fn best_bit(rules: &[Arc<Rule>]) -> Option<(u8, u8)> {
    // Per word, the bits that some rule needs 0, and those that some rule needs 1.
    let mut seen = [(0u64, 0u64); WORDS];
    for word in rules.iter().flat_map(|rule| rule.matches.words()) {
        let (zeros, ones) = &mut seen[usize::from(word.index)];
        *zeros |= word.mask & !word.value;
        *ones |= word.value;
    }
    let contested = seen.iter().any(|(zeros, ones)| zeros & ones != 0);
    let (mut best, mut best_score) = (None, 0);
    for (index, (zeros, ones)) in seen.into_iter().enumerate() {
        let mut candidates = if contested { zeros & ones } else { zeros | ones };
        if candidates == 0 {
            continue;
        }
        let words: SmallVec<[_; LEAF_RULES]> = rules.iter().map(|rule| rule.matches.word(index)).collect();
        while candidates != 0 {
            let bit = candidates.ilog2();
            candidates ^= 1 << bit;
            let fixed = words.iter().filter(|(_, mask)| mask >> bit & 1 == 1).count();
            let set = words.iter().filter(|(value, _)| value >> bit & 1 == 1).count();
            let score =
                if contested { set.min(fixed - set) * 2 + fixed } else { fixed.min(rules.len() - fixed) };
            if score > best_score {
                (best, best_score) = (Some((index as u8, bit as u8)), score);
            }
        }
    }
    best
}
