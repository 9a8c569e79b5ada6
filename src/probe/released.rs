//! The names of release 0.1 that have since changed. Code that uses them still compiles.

use std::sync::Arc;

use super::{Analysis, Engine, NoProbe, Query, Surroundings};
use crate::model::{Change, Header, Rule};

/// The earlier name of [`Surroundings`].
pub type Site = Surroundings;

/// The earlier form of [`Query`].
#[derive(Clone, Debug, Default)]
pub struct Question {
    /// See [`Query::alternative`].
    pub rival: Vec<Change>,
    pub avoid: Vec<Arc<Rule>>,
    pub may_refresh: Option<Arc<Rule>>,
}

impl Engine {
    /// The earlier form of [`Engine::answer`].
    pub fn ask(&self, question: &Question) -> Result<Header, NoProbe> {
        let Question { rival: alternative, avoid, may_refresh } = question.clone();
        self.answer(&Query { alternative, avoid, may_refresh })
    }

    /// The earlier name of [`Engine::set_surroundings`].
    pub fn set_site(&mut self, site: Site) {
        self.set_surroundings(site);
    }
}

impl Analysis {
    /// The earlier name of [`Analysis::answer`].
    pub fn ask(&self, alternative: &[Change]) -> Result<Header, NoProbe> {
        self.answer(alternative)
    }
}
