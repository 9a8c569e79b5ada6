//! Meta-members, multiplied out into forms.

use std::cell::Cell;
use std::sync::Arc;

use super::json::{Kind, Node, Parsed, fold};
use super::pattern::{Form, Slot};

/// The most forms that one list may have, and the most slots that may be made for a whole pattern.
const MAX_FORMS: usize = 4096;
const MAX_SLOTS: usize = 4 << 20;

#[derive(Clone, Copy, PartialEq)]
enum Meta {
    All,
    OneOrMore,
    ZeroOrMore,
    ExactlyOne,
    ZeroOrOne,
}

/// The meta-members of an object, each with its items. A plain list is `all`.
fn metas(node: &Node) -> Vec<(Meta, &[Node])> {
    if matches!(node.kind, Kind::List(_) | Kind::Null) {
        return vec![(Meta::All, node.items())];
    }
    let meta = |key: &str| match &*fold(key) {
        "all" => Some(Meta::All),
        "oneormore" => Some(Meta::OneOrMore),
        "zeroormore" => Some(Meta::ZeroOrMore),
        "exactlyone" => Some(Meta::ExactlyOne),
        "zeroorone" => Some(Meta::ZeroOrOne),
        _ => None,
    };
    node.members().iter().filter_map(|(key, items)| Some((meta(key)?, items.items()))).collect()
}

/// The items under any meta-members, for lists where each item is simply one more choice.
pub fn choices(node: &Node) -> Vec<&Node> {
    match &metas(node)[..] {
        [] => vec![node],
        metas => metas.iter().flat_map(|(_, items)| *items).flat_map(choices).collect(),
    }
}

/// The [`choices`] of the member that has one of these names, or none if there is no such member.
pub fn all<'a>(node: &'a Node, names: &[&str]) -> Parsed<Vec<&'a Node>> {
    Ok(node.get(names)?.map(choices).unwrap_or_default())
}

/// The forms of one item.
pub fn single<T>(takes: T, required: bool) -> Vec<Form<T>> {
    vec![vec![Slot { takes: Arc::new(takes), required, repeats: false }]]
}

/// The forms of an item that no rule can supply.
pub fn unfillable<T>(required: bool) -> Vec<Form<T>> {
    if required { Vec::new() } else { vec![Vec::new()] }
}

/// Counts the slots made, so that a small file cannot ask for a vast pattern.
#[derive(Default)]
pub struct Expander(Cell<usize>);

impl Expander {
    /// The forms of a list, given those of each item in it.
    pub fn forms<T>(
        &self,
        node: Option<&Node>,
        item: &dyn Fn(&Node) -> Parsed<Vec<Form<T>>>,
    ) -> Parsed<Vec<Form<T>>> {
        let Some(node) = node else { return Ok(vec![Vec::new()]) };
        let metas = metas(node);
        if metas.is_empty() {
            return item(node);
        }
        let mut parts = Vec::new();
        for (meta, items) in metas {
            let members =
                items.iter().map(|node| self.forms(Some(node), item)).collect::<Parsed<Vec<_>>>()?;
            parts.push(self.combine(node, meta, members)?);
        }
        self.product(node, parts)
    }

    fn combine<T>(&self, node: &Node, meta: Meta, mut members: Vec<Vec<Form<T>>>) -> Parsed<Vec<Form<T>>> {
        let forms = match meta {
            _ if members.is_empty() => vec![Vec::new()],
            Meta::All => self.product(node, members)?,
            Meta::ZeroOrMore => self.product(node, members.into_iter().map(optional))?,
            Meta::ExactlyOne => members.concat(),
            Meta::ZeroOrOne => optional(members.concat()),
            // More than one of a single member can only mean that it repeats.
            Meta::OneOrMore if members.len() == 1 => {
                members[0].iter_mut().flatten().for_each(|slot| slot.repeats = true);
                members.concat()
            }
            Meta::OneOrMore => {
                let mut forms = Vec::new();
                for (at, first) in members.iter().enumerate() {
                    let later = members[at + 1..].iter().cloned().map(optional);
                    forms.extend(self.product(node, [first.clone()].into_iter().chain(later))?);
                }
                forms
            }
        };
        self.account(node, forms.len(), forms.iter().map(Vec::len).sum())?;
        Ok(forms)
    }

    fn product<T>(&self, node: &Node, parts: impl IntoIterator<Item = Vec<Form<T>>>) -> Parsed<Vec<Form<T>>> {
        let mut forms: Vec<Form<T>> = vec![Vec::new()];
        for part in parts {
            let size = |forms: &[Form<T>]| forms.iter().map(Vec::len).sum::<usize>();
            self.account(
                node,
                forms.len() * part.len(),
                size(&forms) * part.len() + size(&part) * forms.len(),
            )?;
            forms = forms
                .iter()
                .flat_map(|form| part.iter().map(move |more| [&form[..], more].concat()))
                .collect();
        }
        Ok(forms)
    }

    pub fn account(&self, node: &Node, forms: usize, slots: usize) -> Parsed<()> {
        self.0.set(self.0.get() + forms + slots);
        if forms > MAX_FORMS {
            Err(node.flaw(format_args!("the choices in this list have more than {MAX_FORMS} combinations")))
        } else if self.0.get() > MAX_SLOTS {
            Err(node.flaw("the pattern's choices have too many combinations in all"))
        } else {
            Ok(())
        }
    }
}

/// The same forms, or nothing.
fn optional<T>(mut forms: Vec<Form<T>>) -> Vec<Form<T>> {
    if let Some([only]) = forms.iter_mut().map(Vec::as_mut_slice).find(|form| form.len() == 1) {
        only.required = false;
    } else if !forms.iter().any(|form| form.iter().all(|slot| !slot.required)) {
        forms.push(Vec::new());
    }
    forms
}
