//! The configuration file.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Deserialize;
use toml::Spanned;

use super::address::Address;
use super::log::LogFormat;
use super::reference::ReferenceFile;
use super::small_file::read_small;
use super::tls::{Tls, TlsFiles};
use crate::formats::{self, Error};
use crate::model::Dpid;
use crate::proxy::{Barriers, End, Limits, Link, Probes, Reconnect, Reference, Settings, Tags};

/// One controller, and where its switches connect.
#[derive(Clone, Debug, PartialEq)]
pub struct Route {
    pub listen: Address,
    pub controller: Address,
    pub tls: TlsFiles,
}

impl Route {
    /// Plain TCP, with the default for an address that is not given.
    pub fn new(listen: Option<Address>, controller: Option<Address>) -> Self {
        Route {
            listen: listen.unwrap_or(Address::loopback(6654)),
            controller: controller.unwrap_or(Address::loopback(6653)),
            tls: TlsFiles::default(),
        }
    }
}

impl Default for Route {
    fn default() -> Self {
        Route::new(None, None)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    /// At least one.
    pub routes: Vec<Route>,
    pub http: Option<Address>,
    pub log_format: LogFormat,
    pub references: Vec<ReferenceFile>,
    pub state_dir: Option<PathBuf>,
    pub settings: Settings,
}

impl Default for Config {
    fn default() -> Self {
        Config {
            routes: vec![Route::default()],
            http: None,
            log_format: LogFormat::default(),
            references: Vec::new(),
            state_dir: None,
            settings: Settings::default(),
        }
    }
}

/// Addresses that take the place of the file's top-level keys. They never replace a further controller.
#[derive(Clone, Debug, Default)]
pub struct Overrides {
    pub listen: Option<Address>,
    pub controller: Option<Address>,
    pub http: Option<Address>,
}

/// The file as it is written. A value has its span where it can clash with another.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Written {
    listen: Option<Spanned<Address>>,
    controller: Option<Spanned<Address>>,
    http: Option<Spanned<Address>>,
    log_format: LogFormat,
    state_dir: Option<Spanned<PathBuf>>,
    repair: Option<Spanned<bool>>,
    observe_only: bool,
    force_1_3: bool,
    links: Vec<Spanned<Link>>,
    tls: TlsFiles,
    controllers: Vec<WrittenRoute>,
    references: Vec<Spanned<ReferenceFile>>,
    probes: Probes,
    barriers: Barriers,
    tags: Tags,
    limits: Limits,
    reconnect: Reconnect,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenRoute {
    listen: Spanned<Address>,
    controller: Spanned<Address>,
    tls: Option<TlsFiles>,
}

/// Values that cannot stand together, and where the file has the one to blame.
type Clash = (Option<Range<usize>>, String);

impl Written {
    fn check_lists(&self) -> Result<(), Clash> {
        let mut peers = std::collections::BTreeMap::<End, End>::new();
        for link in &self.links {
            let Link(a, b) = *link.get_ref();
            for (end, peer) in [(a, b), (b, a)] {
                if *peers.entry(end).or_insert(peer) != peer {
                    let cause =
                        format!("port {} of switch {} is already in another link", end.port, end.dpid);
                    return Err((Some(link.span()), cause));
                }
            }
        }
        let mut dpids = std::collections::BTreeSet::new();
        match self.references.iter().find(|reference| !dpids.insert(reference.get_ref().dpid)) {
            Some(again) => {
                Err((Some(again.span()), format!("switch {} already has a reference", again.get_ref().dpid)))
            }
            None => Ok(()),
        }
    }

    fn into_config(self, directory: &Path) -> Result<Config, Clash> {
        self.check_lists()?;
        if let Some(path) = self.state_dir.as_ref().filter(|path| path.get_ref().as_os_str().is_empty()) {
            return Err((Some(path.span()), "state_dir is empty; leave it out to keep no state".into()));
        }
        let further = self.controllers.iter().flat_map(|route| [&route.listen, &route.controller]);
        let addresses: Vec<_> = [&self.listen, &self.controller, &self.http]
            .into_iter()
            .flatten()
            .chain(further)
            .cloned()
            .collect();

        let mut routes = Vec::new();
        if self.listen.is_some() || self.controller.is_some() || self.controllers.is_empty() {
            let route =
                Route::new(self.listen.map(Spanned::into_inner), self.controller.map(Spanned::into_inner));
            routes.push(Route { tls: self.tls.clone().relative_to(directory), ..route });
        }
        routes.extend(self.controllers.into_iter().map(|route| Route {
            listen: route.listen.into_inner(),
            controller: route.controller.into_inner(),
            tls: route.tls.unwrap_or_else(|| self.tls.clone()).relative_to(directory),
        }));
        let references = self.references.into_iter().map(Spanned::into_inner);
        let config = Config {
            routes,
            http: self.http.map(Spanned::into_inner),
            log_format: self.log_format,
            references: references
                .map(|one| ReferenceFile { file: directory.join(&one.file), ..one })
                .collect(),
            state_dir: self.state_dir.map(|path| directory.join(path.into_inner())),
            settings: Settings {
                observe_only: self.observe_only,
                repair: self.repair.as_ref().is_some_and(|repair| *repair.get_ref()),
                force_1_3: self.force_1_3,
                links: self.links.into_iter().map(Spanned::into_inner).collect(),
                probes: self.probes,
                barriers: Barriers {
                    await_cache: self.barriers.await_cache_choice == Some(true),
                    ..self.barriers
                },
                tags: self.tags,
                limits: self.limits,
                reconnect: self.reconnect,
            },
        };

        if let Some((address, cause)) = config.address_clash() {
            let places = addresses.iter().filter(|written| written.get_ref() == address).map(Spanned::span);
            return Err((places.filter(|span| !span.is_empty()).max_by_key(|span| span.start), cause));
        }
        config.check().map_err(|cause| (self.repair.map(|repair| repair.span()), cause))?;
        Ok(config)
    }
}

impl Config {
    pub fn read(path: &Path, overrides: Overrides) -> Result<Config, Error> {
        Config::parse(path, &read_small(path)?, overrides)
    }

    /// Reads the content of the file at `path`. The paths in it are relative to its directory.
    pub fn parse(path: &Path, bytes: &[u8], overrides: Overrides) -> Result<Config, Error> {
        let name = path.display().to_string();
        // Valid UTF-8 is taken as it is, since tidying it for a ruleset's sake could change a path.
        let text = match str::from_utf8(bytes) {
            Ok(text) if !text.contains('\0') => text.into(),
            _ => formats::decode(bytes).map_err(|cause| Error::new(&name, None, cause))?,
        };
        let error = |(span, cause): Clash| {
            let line =
                span.map(|span| text.bytes().take(span.start).filter(|&byte| byte == b'\n').count() + 1);
            Error::new(&name, line, cause)
        };
        let mut written: Written =
            toml::from_str(&text).map_err(|cause| error((cause.span(), plain_words(cause.message()))))?;
        let unwritten = |address: Option<Address>| address.map(|address| Spanned::new(0..0, address));
        written.listen = unwritten(overrides.listen).or(written.listen);
        written.controller = unwritten(overrides.controller).or(written.controller);
        written.http = unwritten(overrides.http).or(written.http);
        written.into_config(path.parent().unwrap_or(Path::new(""))).map_err(error)
    }

    /// Refuses values that are each valid, but not together. Call it again after changing any.
    pub fn check(&self) -> Result<(), String> {
        match self.address_clash() {
            Some((_, cause)) => Err(cause),
            None if self.settings.repair && self.settings.observe_only => {
                Err("repair changes switches, which observe-only mode forbids; choose one".into())
            }
            None => Ok(()),
        }
    }

    fn address_clash(&self) -> Option<(&Address, String)> {
        let mut ours = std::collections::HashSet::new();
        for address in self.routes.iter().map(|route| &route.listen).chain(&self.http) {
            if !address.is_any_port() && !ours.insert(address.as_str()) {
                return Some((address, format!("{address} is listened on twice")));
            }
        }
        self.routes.iter().map(|route| &route.controller).find_map(|address| {
            if address.is_any_port() {
                return Some((address, "a controller cannot be on port 0".into()));
            }
            let cause =
                || format!("{address} is both a controller's address and one that flowproof listens on");
            ours.contains(address.as_str()).then(|| (address, cause()))
        })
    }

    /// Reads every key, certificate and reference, as a start would.
    pub fn check_files(&self) -> Result<(), Error> {
        self.load_tls()?;
        self.load_references().map(drop)
    }

    pub(super) fn load_tls(&self) -> Result<Vec<Tls>, Error> {
        self.routes.iter().map(|route| route.tls.load()).collect()
    }

    pub(super) fn load_references(&self) -> Result<Vec<(Dpid, Arc<Reference>)>, Error> {
        self.references.iter().map(|reference| Ok((reference.dpid, reference.load()?))).collect()
    }
}

/// Serde speaks of Rust's types, and the operator thinks in the file's.
fn plain_words(message: &str) -> String {
    const WORDS: [(&str, &str); 9] = [
        ("unknown field", "unknown key"),
        ("missing field", "missing key"),
        ("unknown variant", "unknown value"),
        ("expected a nonzero u32", "expected a whole number from 1 to 4294967295"),
        ("expected u32", "expected a whole number from 0 to 4294967295"),
        ("expected u16", "expected a whole number from 0 to 65535"),
        ("expected u8", "expected a whole number from 0 to 255"),
        ("expected a sequence", "expected a list"),
        ("expected struct ", "expected a table of "),
    ];
    WORDS.iter().fold(message.trim_end().to_owned(), |text, (theirs, ours)| text.replace(theirs, ours))
}
