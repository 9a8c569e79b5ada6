//! The product's source as tokens, for finding new names that no test would otherwise make it show.
//!
//! Modules are followed from `src/lib.rs`, so files may move freely. Comments and `#[cfg(test)]` items are left out.

use std::path::Path;
use std::sync::LazyLock;

use proc_macro2::{Delimiter, TokenStream, TokenTree};

use crate::pinned::Lines;

/// Each token as it is written, brackets included. A whole attribute is one token, which starts with `#[`.
type Tokens = Vec<String>;

/// The tokens of each top-level module, by its name.
static MODULES: LazyLock<Vec<(String, Tokens)>> = LazyLock::new(|| {
    let mut modules = Vec::new();
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for name in submodules(&read(&source.join("lib.rs"))) {
        let tokens = module(&source, &name);
        modules.push((name, tokens));
    }
    modules
});

fn submodules(tokens: &[String]) -> Vec<String> {
    tokens.windows(3).filter(|it| it[0] == "mod" && it[2] == ";").map(|it| it[1].clone()).collect()
}

fn module(parent: &Path, name: &str) -> Tokens {
    let (file, directory) = (parent.join(format!("{name}.rs")), parent.join(name));
    let mut tokens = read(&if file.exists() { file } else { directory.join("mod.rs") });
    for name in submodules(&tokens) {
        tokens.extend(module(&directory, &name));
    }
    tokens
}

fn read(path: &Path) -> Tokens {
    let text = std::fs::read_to_string(path).unwrap_or_else(|cause| panic!("{}: {cause}", path.display()));
    let mut tokens = Vec::new();
    flatten(text.parse().unwrap(), &mut tokens);
    tokens
}

fn flatten(stream: TokenStream, tokens: &mut Tokens) {
    let mut trees = stream.into_iter().peekable();
    while let Some(tree) = trees.next() {
        match tree {
            TokenTree::Punct(mark) if mark.as_char() == '#' => {
                trees.next_if(|next| matches!(next, TokenTree::Punct(mark) if mark.as_char() == '!'));
                let attribute = format!("#{}", trees.next().unwrap()).replace(' ', "");
                if attribute == "#[cfg(test)]" {
                    trees.find(ends_an_item);
                } else if !attribute.starts_with("#[doc") {
                    tokens.push(attribute);
                }
            }
            TokenTree::Group(group) => {
                let [open, close] = match group.delimiter() {
                    Delimiter::Brace => ["{", "}"],
                    Delimiter::Bracket => ["[", "]"],
                    Delimiter::Parenthesis | Delimiter::None => ["(", ")"],
                };
                tokens.push(open.into());
                flatten(group.stream(), tokens);
                tokens.push(close.into());
            }
            other => tokens.push(other.to_string()),
        }
    }
}

fn ends_an_item(tree: &TokenTree) -> bool {
    match tree {
        TokenTree::Group(group) => group.delimiter() == Delimiter::Brace,
        TokenTree::Punct(mark) => mark.as_char() == ';',
        _ => false,
    }
}

fn text_of(token: &str) -> Option<String> {
    Some(token.strip_prefix('"')?.strip_suffix('"')?.into())
}

fn tokens_of(module: &str) -> &'static [String] {
    &MODULES.iter().find(|(name, _)| name == module).unwrap().1
}

/// For each place in the daemon where the tokens of `lead` follow one another, all that comes after them.
fn in_daemon_after(lead: &[&str]) -> Vec<&'static [String]> {
    let tokens = tokens_of("daemon");
    let places = tokens.windows(lead.len()).enumerate().filter(|(_, window)| *window == lead);
    places.map(|(at, _)| &tokens[at + lead.len()..]).collect()
}

/// The daemon's string literals that come straight after these tokens.
pub fn daemon_strings_after(lead: &[&str]) -> Lines {
    in_daemon_after(lead).iter().filter_map(|rest| text_of(&rest[0])).collect()
}

/// The string literals in a top-level module, outside attributes.
pub fn strings_in(module: &str) -> Lines {
    tokens_of(module).iter().filter_map(|token| text_of(token)).collect()
}

/// The fields of each struct that a handler of the daemon takes as `Query<…>`.
pub fn query_fields() -> Lines {
    let mut fields = Lines::new();
    for rest in in_daemon_after(&["Query", "<"]) {
        let name = rest.iter().take_while(|token| *token != ">").last().unwrap();
        for rest in in_daemon_after(&["struct", name, "{"]) {
            let body = rest.split(|token| token == "}").next().unwrap();
            let names = body.windows(3).filter(|it| it[0] != ":" && it[1] == ":" && it[2] != ":");
            fields.extend(names.map(|it| it[0].clone()));
        }
    }
    fields
}

/// The JSON names of the struct fields that have an attribute with this word in it.
pub fn fields_with_attribute(word: &str) -> Lines {
    let mut fields = Lines::new();
    for (_, tokens) in MODULES.iter() {
        for (at, _) in tokens.iter().enumerate().filter(|(_, it)| it.starts_with("#[") && it.contains(word)) {
            let renamed = tokens[at].split_once("rename=\"").and_then(|(_, rest)| rest.split('"').next());
            let name = tokens[at..].iter().take_while(|token| *token != ":").last();
            fields.extend(renamed.or(name.map(String::as_str)).map(String::from));
        }
    }
    fields
}
