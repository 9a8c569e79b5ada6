//! The ONF's bundles: changes that a switch keeps until they are committed, and then makes all at once.

use super::Frame;
use super::extension::{BUNDLE_ADD, BUNDLE_COMMIT, BUNDLE_CONTROL, BUNDLE_DISCARD, BUNDLED, ONF};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step<'a> {
    Open,
    /// With the message, unless that is malformed.
    Add(Option<Frame<'a>>),
    Commit,
    Discard,
    /// Closing it, which only stops further additions.
    Other,
}

/// The id of the bundle that a request is about, and what it does with it.
pub fn step(frame: Frame<'_>) -> Option<(u32, Step<'_>)> {
    let (ONF, kind @ (BUNDLE_ADD | BUNDLE_CONTROL)) = frame.experimenter()? else { return None };
    let mut from = frame.cursor();
    let (id, step) = (from.skip(8).ok()?.u32().ok()?, from.u16().ok()?);
    let step = match u8::try_from(step) {
        _ if kind == BUNDLE_ADD => {
            Step::Add(frame.bytes().get(BUNDLED..).and_then(|rest| Frame::all(rest).next()))
        }
        Ok(0) => Step::Open,
        Ok(BUNDLE_COMMIT) => Step::Commit,
        Ok(BUNDLE_DISCARD) => Step::Discard,
        _ => Step::Other,
    };
    Some((id, step))
}
