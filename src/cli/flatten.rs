//! `flowproof flatten`: a pipeline as one table, or as a list of outcomes.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use super::diff::{Effort, advise};
use super::input::{Input, blame, warn_if_empty};
use super::{Failure, note, report};
use crate::equiv::{self, Class, Undecided, Unflattenable};
use crate::formats::Document;
use crate::formats::ofctl::{match_text, ruleset_text};

#[derive(clap::Args)]
#[command(
    after_help = "Exits 0 with a result, 1 if one table cannot express the ruleset, and 2 if it cannot tell."
)]
pub struct Args {
    /// A ruleset, as ovs-ofctl text or Ryu JSON; - is standard input
    file: PathBuf,
    /// The form of the result
    #[arg(long, value_enum, default_value_t = By::Match)]
    by: By,
    #[command(flatten)]
    effort: Effort,
    #[command(flatten)]
    input: Input,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum By {
    /// One table, for ovs-ofctl add-flows
    Match,
    /// Each outcome, with the traffic that gets it
    Action,
}

pub fn run(args: Args) -> Result<ExitCode, Failure> {
    let (document, limits) = (args.input.load(&args.file)?, args.effort.limits());
    warn_if_empty(&document);
    let failure = |undecided: Undecided| {
        Failure::new(blame(&document, undecided.rules().map_or(&[], |(_, rules)| rules), advise(&undecided)))
    };
    match args.by {
        By::Action => {
            let classes = equiv::by_outcome(&document, &limits).map_err(failure)?;
            report(|out| write_classes(out, &document, &classes))?;
        }
        By::Match => match equiv::flatten(&document, &limits) {
            Ok(flat) => {
                report(|out| out.write_all(document.ports.restore(ruleset_text(&flat)).as_bytes()))?;
                if flat.groups().next().is_some() || flat.meters().next().is_some() {
                    note(
                        "the first lines are the groups and meters that the flows need; ovs-ofctl loads those separately",
                    );
                }
            }
            Err(Unflattenable::Unknown(undecided)) => return Err(failure(undecided)),
            Err(refusal) => {
                note(format_args!(
                    "cannot flatten: {}; --by action has no such limit",
                    blame(&document, refusal.rules(), &refusal)
                ));
                return Ok(ExitCode::FAILURE);
            }
        },
    }
    Ok(ExitCode::SUCCESS)
}

fn write_classes(out: &mut dyn Write, document: &Document, classes: &[Class]) -> io::Result<()> {
    for class in classes {
        writeln!(out, "{}", document.ports.restore(class.outcome.clone()))?;
        for traffic in &class.traffic {
            let matches = if traffic.matches.is_any() { "any".into() } else { match_text(&traffic.matches) };
            write!(out, "    [{}] {}", traffic.number, document.ports.restore(matches))?;
            let runs = traffic.except.chunk_by(|a, b| a + 1 == *b).map(|run| match run {
                [first, .., last] => format!("{first}-{last}"),
                _ => run[0].to_string(),
            });
            match runs.collect::<Vec<_>>().join(",") {
                except if except.is_empty() => writeln!(out)?,
                except => writeln!(out, " except [{except}]")?,
            }
        }
    }
    Ok(())
}
