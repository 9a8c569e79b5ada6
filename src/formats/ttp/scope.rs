//! The names that a pattern declares, and that its tables and groups then refer to.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};

use super::json::{Node, Parsed, fold, quote};
use super::members::{Expander, all};
use super::value::{Variables, bare, constant};
use crate::model::{Meter, TableId};

/// Names that are looked up as written, and failing that without case or punctuation.
pub struct Names<T> {
    exact: HashMap<String, T>,
    /// `None` where two names fold alike.
    folded: HashMap<String, Option<T>>,
}

impl<T> Default for Names<T> {
    fn default() -> Self {
        Names { exact: HashMap::new(), folded: HashMap::new() }
    }
}

impl<T: Copy> Names<T> {
    pub fn add(&mut self, name: &str, value: T, at: &Node) -> Parsed<()> {
        self.folded.entry(fold(bare(name))).and_modify(|known| *known = None).or_insert(Some(value));
        match self.exact.insert(bare(name).into(), value) {
            Some(_) => Err(at.flaw(format_args!("{} is defined twice", quote(name)))),
            None => Ok(()),
        }
    }

    pub fn find(&self, node: &Node, what: &str) -> Parsed<T> {
        let name = bare(node.text()?);
        match (self.exact.get(name), self.folded.get(&fold(name))) {
            (Some(&value), _) | (_, Some(&Some(value))) => Ok(value),
            (_, Some(None)) => {
                Err(node.flaw(format_args!("{} could mean more than one {what}", quote(name))))
            }
            (_, None) => Err(node.flaw(format_args!("the pattern defines no {what} {}", quote(name)))),
        }
    }
}

/// All that is needed to read one match, instruction or action.
#[derive(Default)]
pub struct Scope<'a> {
    pub variables: Variables<'a>,
    pub extensions: HashSet<String>,
    pub meters: HashMap<String, Meter>,
    pub tables: Names<TableId>,
    /// Each group type's position in the pattern's list of them.
    pub groups: Names<usize>,
    pub expander: Expander,
    /// The last item read that no rule can supply, such as a vendor extension. The note about a flow-mod type
    /// that is left out names it.
    pub skipped: RefCell<Option<String>>,
}

impl Scope<'_> {
    /// The table with this name or number.
    pub fn table(&self, node: &Node) -> Parsed<TableId> {
        self.tables.find(node, "table").or_else(|flaw| {
            let id = constant(node, 254).ok().map(|id| TableId(id as u8));
            id.filter(|id| self.tables.exact.values().any(|known| known == id)).ok_or(flaw)
        })
    }

    /// The types that a group action names. One that names none may use any.
    pub fn group_types(&self, action: &Node) -> Parsed<Vec<usize>> {
        let names = all(action, &["group_id", "group"])?;
        if names.is_empty() {
            self.expander.account(action, 1, self.groups.exact.len())?;
            return Ok((0..self.groups.exact.len()).collect());
        }
        names.into_iter().map(|name| self.groups.find(name, "group type")).collect()
    }
}
