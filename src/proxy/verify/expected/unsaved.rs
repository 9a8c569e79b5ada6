//! Which entries have changed since the shadow was last saved.

use crate::proxy::subject::Subject;

/// A file is written afresh once it would have this many lines more than twice its switch's entries.
const SPARE_LINES: usize = 1024;

/// By default all has, and no list is kept. So this costs nothing where nothing is saved.
#[derive(Default)]
pub struct UnsavedEntries {
    changed: Option<Vec<Subject>>,
    /// How many lines have been saved since the last time that all was.
    lines: usize,
}

impl UnsavedEntries {
    pub fn is_empty(&self) -> bool {
        self.changed.as_ref().is_some_and(Vec::is_empty)
    }

    /// `entries` is how many the switch has.
    #[inline]
    pub fn note(&mut self, subject: impl FnOnce() -> Option<Subject>, entries: usize) {
        if let Some(changed) = &mut self.changed {
            changed.extend(subject());
            self.trim(entries);
        }
    }

    fn trim(&mut self, entries: usize) {
        self.changed.take_if(|changed| self.lines + changed.len() > 2 * entries + SPARE_LINES);
    }

    /// Those that have changed, or `None` for all. They are to be saved with this many `more` lines.
    pub fn take(&mut self, entries: usize, more: usize) -> Option<Vec<Subject>> {
        self.trim(entries);
        let changed = self.changed.replace(Vec::new());
        self.lines = more + changed.as_ref().map_or(entries, |changed| self.lines + changed.len());
        changed
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::GroupId;

    #[test]
    fn changes_are_listed_until_saving_everything_is_shorter() {
        let mut unsaved = UnsavedEntries::default();
        let mut save = |changes: usize| {
            (0..changes).for_each(|_| unsaved.note(|| Some(Subject::Group(GroupId(1))), 100));
            unsaved.take(100, 1).map(|changed| changed.len())
        };
        assert_eq!([5, 5, 1000, 200, 5].map(&mut save), [None, Some(5), Some(1000), None, Some(5)]);
    }
}
