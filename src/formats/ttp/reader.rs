//! The file as a whole: its table map, tables, groups and declarations.

use std::borrow::Cow;
use std::collections::HashSet;

use super::built_in;
use super::json::{self, Flaw, Kind, Node, Parsed, fold, quote};
use super::members::all;
use super::pattern::{FlowType, GroupType, Pattern, TableType};
use super::scope::{Names, Scope};
use super::slots::stem;
use super::value::constant;
use crate::formats::encoding::decode;
use crate::formats::error::Error;
use crate::model::{GroupKind, TableId};

/// The largest published pattern is under half a megabyte.
const MAX_BYTES: usize = 8 << 20;
const MAX_GROUP_TYPES: usize = 1024;

/// Reads a pattern. `name` is what messages call the file.
pub fn read(name: &str, bytes: &[u8]) -> Result<Pattern, Error> {
    let whole = |cause| Error::new(name, None, cause);
    if bytes.len() > MAX_BYTES {
        return Err(whole(format!("larger than the limit of {} MiB for a pattern", MAX_BYTES >> 20)));
    }
    let bytes = from_utf32(bytes);
    let text = decode(&bytes).map_err(whole)?;
    let located = |flaw: Flaw| Error::new(name, Some(flaw.line), flaw.cause);
    let root = json::parse(&text).map_err(located)?;
    let mut notes = Vec::new();
    let pattern = Reader::default().pattern(&root, &mut notes).map_err(located)?;
    Ok(Pattern { notes: notes.into_iter().map(located).collect(), ..pattern })
}

/// JSON may be in UTF-32, which shows in its first character.
fn from_utf32(bytes: &[u8]) -> Cow<'_, [u8]> {
    let unit = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [1..=0x7f, 0, 0, 0, ..] => u32::from_le_bytes,
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=0x7f, ..] => u32::from_be_bytes,
        _ => return bytes.into(),
    };
    let chars =
        bytes.as_chunks().0.iter().map(|&c| char::from_u32(unit(c)).unwrap_or(char::REPLACEMENT_CHARACTER));
    chars.collect::<String>().into_bytes().into()
}

#[derive(Default)]
struct Reader<'a> {
    scope: Scope<'a>,
    /// Flow-mod types that are defined once and named by tables.
    shared: Names<&'a Node>,
}

fn name_of(node: &Node) -> Parsed<String> {
    Ok(node.get(&["name"])?.map_or(Ok("unnamed"), Node::text)?.chars().take(64).collect())
}

impl<'a> Reader<'a> {
    fn pattern(mut self, mut root: &'a Node, notes: &mut Vec<Flaw>) -> Parsed<Pattern> {
        // OpenDaylight wraps a pattern in lists.
        while let Some([inner]) = root.get(&["table-type-pattern", "table-type-patterns"])?.map(Node::items) {
            root = inner;
        }
        if root.get(&["flow_tables"])?.is_none() {
            return Err(root.flaw("this is not a Table Type Pattern: it has no \"flow_tables\""));
        }
        let mut pattern = Pattern::default();
        self.declarations(root)?;
        self.table_map(root.need(&["table_map"])?, &mut pattern)?;
        let groups = all(root, &["group_entry_types"])?;
        if groups.len() > MAX_GROUP_TYPES {
            return Err(root.flaw(format_args!("more than {MAX_GROUP_TYPES} group types")));
        }
        for (at, group) in groups.iter().enumerate() {
            self.scope.groups.add(group.need(&["name"])?.text()?, at, group)?;
        }
        pattern.groups = groups.into_iter().map(|group| self.group(group)).collect::<Parsed<_>>()?;
        let mut seen = HashSet::new();
        for table in all(root, &["flow_tables"])? {
            let id = self.scope.table(table.need(&["name"])?)?;
            if !seen.insert(id) {
                return Err(table.flaw(format_args!("table {id} is described twice")));
            }
            self.flow_table(id, table, &mut pattern, notes)?;
        }
        if !seen.contains(&TableId(0)) {
            return Err(root.flaw("the pattern does not describe table 0, where every packet starts"));
        }
        Ok(pattern)
    }

    fn declarations(&mut self, root: &'a Node) -> Parsed<()> {
        for node in [all(root, &["identifiers"])?, all(root, &["variables"])?].concat() {
            if let Some(name) = node.get(&["id"])? {
                self.scope.extensions.insert(fold(name.text()?));
            } else if let Some(name) = node.get(&["var", "name"])? {
                self.scope.variables.declare(name.text()?, node.get(&["range"])?);
            }
        }
        for node in all(root, &["fmt_table"])? {
            self.shared.add(node.need(&["name"])?.text()?, node, node)?;
        }
        for table in root.list(&["meter_table"])? {
            for node in all(table, &["built_in_meters"])? {
                self.scope.meters.insert(fold(&name_of(node)?), built_in::meter(node)?);
            }
        }
        Ok(())
    }

    /// The map is an object from names to numbers, or a list of objects that each have both.
    fn table_map(&mut self, map: &Node, pattern: &mut Pattern) -> Parsed<()> {
        let mut pairs = Vec::new();
        for item in map.items() {
            match (item.get(&["name"])?, item.get(&["number", "num", "id", "table_id"])?) {
                (Some(name), Some(number)) => pairs.push((name.text()?, number)),
                _ => pairs.extend(item.members().iter().map(|(name, number)| (name.trim(), number))),
            }
        }
        for (name, number) in pairs {
            let id = TableId(constant(number, 254)? as u8);
            self.scope.tables.add(name, id, number)?;
            let table = TableType { name: name.chars().take(64).collect(), flow_types: Vec::new() };
            if let Some(other) = pattern.tables.insert(id, table) {
                return Err(number.flaw(format_args!(
                    "{} and {} are both table {id}",
                    quote(&other.name),
                    quote(name)
                )));
            }
        }
        Ok(())
    }

    fn group(&self, node: &Node) -> Parsed<GroupType> {
        let kind = node.need(&["group_type", "type"])?;
        let kind = match &*stem(kind.text()?) {
            "all" => GroupKind::All,
            "select" => GroupKind::Select,
            "indirect" => GroupKind::Indirect,
            "ff" | "fastfailover" => GroupKind::FastFailover,
            _ => return Err(kind.flaw(format_args!("unknown group type {}", quote(kind.text()?)))),
        };
        let mut buckets = Vec::new();
        for bucket in all(node, &["bucket_types"])? {
            buckets.extend(self.scope.actions(Some(bucket.need(&[
                "action_set",
                "action_list",
                "actions",
            ])?))?);
        }
        Ok(GroupType { name: name_of(node)?, kind, buckets })
    }

    fn flow_table(
        &self,
        id: TableId,
        table: &Node,
        pattern: &mut Pattern,
        notes: &mut Vec<Flaw>,
    ) -> Parsed<()> {
        for node in all(table, &["flow_mod_types"])? {
            match self.flow_type(id, node)? {
                Ok(flow) => pattern.tables.entry(id).or_default().flow_types.push(flow),
                Err(why) => notes.push(node.flaw(format_args!("a flow-mod type is left out: {why}"))),
            }
        }
        for node in all(table, &["built_in_flow_mods"])? {
            let rules = self.flow_type(id, node)?.and_then(|flow| {
                built_in::rules(id, &flow).map_err(|why| format!("{}: {why}", quote(&flow.name)))
            });
            for rule in rules
                .map_err(|why| node.flaw(format_args!("cannot tell what a built-in rule does: {why}")))?
            {
                if let Some(meter) =
                    self.scope.meters.values().find(|meter| Some(meter.id) == rule.instructions.meter)
                {
                    pattern.built_in.insert_meter(meter.clone());
                }
                if pattern.built_in.insert(rule.clone()).is_some_and(|other| *other != rule) {
                    return Err(node.flaw("another built-in rule has the same match and priority"));
                }
            }
        }
        Ok(())
    }

    /// A flow-mod type, or why no rule can have it.
    fn flow_type(&self, table: TableId, node: &Node) -> Parsed<Result<FlowType, String>> {
        let node = match node.kind {
            Kind::Object(_) => node,
            _ => self.shared.find(node, "flow-mod type")?,
        };
        // A slip in one of these names would silently make a type that matches or does nothing.
        for (key, value) in node.members() {
            let slip = |meant: &&str| {
                (1..=2).contains(&strsim::osa_distance(&fold(&quote(key)), &fold(&quote(meant))))
            };
            if let Some(meant) = ["match_set", "instruction_set", "priority"].into_iter().find(slip) {
                return Err(
                    value.flaw(format_args!("unknown member {}; did you mean {meant:?}?", quote(key)))
                );
            }
        }
        let priority = node.get(&["priority"])?;
        let priorities = match &self.scope.variables.values(priority, u16::MAX.into())?.0[..] {
            [] => 0..=u16::MAX,
            [range] => *range.start() as u16..=*range.end() as u16,
            _ => return Err(priority.unwrap_or(node).flaw("a priority is one number or one range")),
        };
        let name = name_of(node)?;
        let unusable =
            || Ok(Err(format!("{} needs {}", quote(&name), self.scope.skipped.take().unwrap_or_default())));
        let matches = self
            .scope
            .expander
            .forms(node.get(&["match_set", "matches"])?, &|item| self.scope.field_slot(item))?;
        if matches.is_empty() {
            return unusable();
        }
        let listed = node.get(&["instruction_set", "instructions"])?;
        let instructions =
            self.scope.expander.forms(listed, &|item| self.scope.instruction_slot(table, item))?;
        if instructions.is_empty() {
            return unusable();
        }
        Ok(Ok(FlowType { name, priorities, matches, instructions }))
    }
}
