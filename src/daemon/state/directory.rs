//! The files of the state directory: one for each switch, and an index of them.
//!
//! The index calls every file `behind` while flowproof runs, and `exact` only at a clean exit that has saved all of it.
//! So a crash, a full disk and a file from elsewhere all give rules that may be out of date.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, BufReader, BufWriter, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{FlockOperation, flock};

use super::clock::Clock;
use super::{batches, text};
use crate::daemon::error::Error;
use crate::model::Dpid;
use crate::proxy::recollection::{Recollection, Unsaved};

const INDEX: &str = "index";
const ENDING: &str = ".state";
/// Each file is first written under this name.
const DRAFT: &str = "draft";
/// The largest file that is read, and the most switches in an index.
const FILE_BYTES: u64 = 1 << 30;
const SWITCHES: usize = 1 << 20;
/// How many of the files that could not be read the warning names.
const NAMED: usize = 3;

/// A file that this process has read or written, and so may replace.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Ours {
    Loaded {
        is_exact: bool,
    },
    /// Changes may be added to it. `is_synced` is false if some may have yet to reach the disk.
    Written {
        is_synced: bool,
    },
    /// Saving it has failed.
    Behind,
}

pub struct Directory {
    path: PathBuf,
    /// The directory itself, which is locked for as long as this is open.
    lock: Option<File>,
    files: BTreeMap<Dpid, Ours>,
    /// The switches whose last save failed, each with why, unless that was said as the files were read.
    unsaved: BTreeMap<Dpid, Option<String>>,
    unread: BTreeSet<Dpid>,
    /// Whether the index could not be read, and whether it has to be written again, with why that last failed.
    is_index_foreign: bool,
    is_index_stale: bool,
    index_problem: Option<String>,
}

fn is_there(path: &Path) -> bool {
    !path.symlink_metadata().is_err_and(|cause| cause.kind() == io::ErrorKind::NotFound)
}

fn open_to_read(path: &Path) -> Result<BufReader<File>, String> {
    // Opening a pipe would wait for ever.
    match fs::metadata(path).map_err(|cause| cause.to_string())? {
        about if !about.is_file() => Err("it is not a plain file".into()),
        about if about.len() > FILE_BYTES => {
            Err(format!("it is larger than the limit of {} MiB", FILE_BYTES >> 20))
        }
        _ => File::open(path).map(BufReader::new).map_err(|cause| cause.to_string()),
    }
}

fn file_name(dpid: Dpid) -> String {
    format!("{dpid}{ENDING}")
}

impl Directory {
    /// Makes the directory if need be, and takes it. It fails only if another process has it.
    pub fn open(path: &Path) -> Result<Directory, Error> {
        let (lock, files, unsaved, unread, index_problem) = Default::default();
        let mut directory = Directory {
            path: path.into(),
            lock,
            files,
            unsaved,
            unread,
            is_index_foreign: false,
            is_index_stale: true,
            index_problem,
        };
        match directory.take() {
            Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => Err(Error::StateInUse(path.into())),
            _ => Ok(directory),
        }
    }

    fn take(&mut self) -> io::Result<()> {
        if self.lock.is_none() || !is_there(&self.path) {
            DirBuilder::new().recursive(true).mode(0o700).create(&self.path)?;
            let directory = File::open(&self.path)?;
            flock(&directory, FlockOperation::NonBlockingLockExclusive)?;
            (self.lock, self.is_index_stale) = (Some(directory), true);
        }
        Ok(())
    }

    /// Reads every file, and returns a warning if some could not be. A switch may have at `most` so many rules.
    pub fn load(
        &mut self,
        clock: Clock,
        most: usize,
        mut take: impl FnMut(Dpid, Recollection),
    ) -> Option<String> {
        let mut problems = Vec::new();
        let index = self.read_index().unwrap_or_else(|cause| {
            problems.push(format!("{INDEX}: {cause}"));
            self.is_index_foreign = true;
            BTreeMap::new()
        });
        let names = fs::read_dir(&self.path)
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(|it| it.file_name().into_string().ok());
        let dpid =
            |name: String| name.strip_suffix(ENDING)?.parse().ok().filter(|&dpid| file_name(dpid) == name);
        let present: BTreeSet<Dpid> = names.filter_map(dpid).collect();
        problems.extend(
            index
                .keys()
                .filter(|it| !present.contains(it))
                .map(|&it| format!("{}: it is missing", file_name(it))),
        );
        // Where this run cannot be recorded, an earlier one may not have been either.
        self.files.extend(present.iter().map(|&dpid| (dpid, Ours::Behind)));
        self.update_index();
        for dpid in present {
            match open_to_read(&self.path.join(file_name(dpid)))
                .and_then(|file| text::read(file, dpid, most, clock))
            {
                Ok(mut past) => {
                    let is_exact = index.get(&dpid) == Some(&true) && !self.is_index_stale;
                    past.summary.may_be_outdated |= !is_exact;
                    self.files.insert(dpid, Ours::Loaded { is_exact });
                    take(dpid, past);
                }
                Err(cause) => {
                    problems.push(format!("{}: {cause}", file_name(dpid)));
                    self.files.remove(&dpid);
                    self.unread.insert(dpid);
                    self.is_index_stale = true;
                }
            }
        }
        let more =
            problems.len().checked_sub(NAMED).filter(|&more| more > 0).map(|more| format!("{more} more"));
        let named: Vec<_> = problems.into_iter().take(NAMED).chain(more).collect();
        (!named.is_empty()).then(|| {
            format!(
                "some state in {} cannot be read ({}); those switches are taken as they are found, and such a file is \
                 neither changed nor replaced until you remove it",
                self.path.display(),
                named.join("; ")
            )
        })
    }

    /// Each switch that has a file, and whether that is exact.
    fn read_index(&self) -> Result<BTreeMap<Dpid, bool>, String> {
        let (path, mut index) = (self.path.join(INDEX), BTreeMap::new());
        if self.lock.is_some() && is_there(&path) {
            let parse = |line: &str| match line.split_once(' ') {
                Some((dpid, word @ ("exact" | "behind"))) => Ok((dpid.parse()?, word == "exact")),
                _ => Err("expected a dpid, and exact or behind".into()),
            };
            let take = |lines: Vec<_>| {
                index = lines.into_iter().collect();
                Ok(())
            };
            if !batches::read(open_to_read(&path)?, SWITCHES, parse, take)? {
                return Err("it has more after its end".into());
            }
        }
        Ok(index)
    }

    /// Why something cannot be saved, if so.
    pub fn problem(&self) -> Option<String> {
        let cause = self.index_problem.as_ref().or(self.unsaved.values().flatten().next())?;
        Some(format!("cannot save the state in {}: {cause}", self.path.display()))
    }

    /// The switches that have to be saved whole.
    pub fn behind(&self) -> Vec<Dpid> {
        self.unsaved.keys().copied().collect()
    }

    pub fn save(&mut self, unsaved: Unsaved, clock: Clock) {
        let (dpid, name) = (unsaved.dpid(), file_name(unsaved.dpid()));
        let (path, known) = (self.path.join(&name), self.files.get(&dpid).copied());
        let saved = match (&unsaved, known) {
            (Unsaved::Forgotten(_), None) => Ok(None),
            (Unsaved::Forgotten(_), Some(_)) => self.remove(dpid).map(|()| None),
            (_, None) if self.unread.contains(&dpid) && is_there(&path) => {
                self.unsaved.insert(dpid, None);
                return;
            }
            (Unsaved::Whole(_, entries, summary), _) => self
                .replace(&name, known.is_some(), text::lines(dpid, entries, summary, clock))
                .map(|()| Some(Ours::Written { is_synced: true })),
            (Unsaved::Changes(_, entries, summary), Some(Ours::Written { .. })) => {
                append(&path, text::lines(dpid, entries, summary, clock))
                    .map(|()| Some(Ours::Written { is_synced: false }))
            }
            // The file lacks earlier changes, or may end in half a batch.
            (Unsaved::Changes(..), _) => {
                self.files.entry(dpid).and_modify(|ours| *ours = Ours::Behind);
                self.unsaved.entry(dpid).or_default();
                return;
            }
        };
        match saved {
            Ok(ours) => {
                self.unsaved.remove(&dpid);
                self.is_index_stale |= ours.is_some_and(|ours| self.files.insert(dpid, ours).is_none());
            }
            Err(cause) => {
                self.files.entry(dpid).and_modify(|ours| *ours = Ours::Behind);
                self.unsaved.insert(dpid, Some(format!("{name}: {cause}")));
            }
        }
    }

    /// The index goes first, so that a crash in between leaves no file missing.
    fn remove(&mut self, dpid: Dpid) -> io::Result<()> {
        self.files.remove(&dpid);
        self.is_index_stale = true;
        self.update_index();
        match fs::remove_file(self.path.join(file_name(dpid))) {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => {
                self.files.insert(dpid, Ours::Behind);
                Err(cause)
            }
            _ => Ok(()),
        }
    }

    /// Writes a file of one batch, so that it is either wholly there or as it was.
    fn replace(
        &mut self,
        name: &str,
        may_be_there: bool,
        lines: impl Iterator<Item = String>,
    ) -> io::Result<()> {
        self.take()?;
        let (draft, path) = (self.path.join(DRAFT), self.path.join(name));
        if !may_be_there && is_there(&path) {
            return Err(io::Error::other("it is there, and was not read at the start"));
        }
        let _ = fs::remove_file(&draft);
        let write = || {
            let mut out =
                BufWriter::new(OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft)?);
            batches::write_head(&mut out)?;
            batches::write_batch(&mut out, lines)?;
            out.into_inner()?.sync_data()?;
            fs::rename(&draft, &path)
        };
        write().inspect_err(|_| _ = fs::remove_file(&draft))
    }

    fn write_index(&mut self, is_exact: impl Fn(Ours) -> bool) {
        // One may turn up with a directory that could not be opened at the start.
        self.is_index_foreign = (self.is_index_foreign || self.lock.is_none())
            && self.path.join(INDEX).symlink_metadata().is_ok();
        if self.is_index_foreign {
            return self.index_problem = None;
        }
        let line = |(dpid, &ours): (&Dpid, &Ours)| {
            format!("{dpid} {}", if is_exact(ours) { "exact" } else { "behind" })
        };
        let lines: Vec<_> = self.files.iter().map(line).collect();
        let written = self.replace(INDEX, true, lines.into_iter());
        let synced = written.and_then(|()| self.lock.iter().try_for_each(File::sync_all));
        (self.is_index_stale, self.index_problem) =
            (synced.is_err(), synced.err().map(|cause| cause.to_string()));
    }

    pub fn update_index(&mut self) {
        if self.is_index_stale {
            self.write_index(|_| false);
        }
    }

    /// Nothing more will change.
    pub fn close(&mut self) {
        for (&dpid, ours) in
            self.files.iter_mut().filter(|(_, ours)| **ours == Ours::Written { is_synced: false })
        {
            let is_synced =
                File::open(self.path.join(file_name(dpid))).and_then(|file| file.sync_data()).is_ok();
            *ours = Ours::Written { is_synced };
        }
        self.write_index(|ours| {
            matches!(ours, Ours::Loaded { is_exact: true } | Ours::Written { is_synced: true })
        });
    }
}

fn append(path: &Path, lines: impl Iterator<Item = String>) -> io::Result<()> {
    let mut out = BufWriter::with_capacity(1 << 16, OpenOptions::new().append(true).open(path)?);
    batches::write_batch(&mut out, lines)?;
    out.flush()
}
