//! The `demo` command: a coordinator returns far behind, under each validation.

mod chart;
mod options;
mod page;
mod summary;
mod trial;

use anyhow::{Context, Result};
use baton_tuning::Validation;
use bytesize::ByteSize;

use crate::report::{self, Machine, Settings};
use crate::terminal::{Style, Styler, grouped, print};
use crate::testbed::scratch_dir;
use chart::Chart;
pub(crate) use options::Options;
use trial::Trial;

pub(crate) fn main(options: &Options) -> Result<()> {
    options.check()?;
    report::prepare_dir(&options.out)?;
    let machine = Machine::detect(scratch_dir(options.dir.as_deref())?.path(), "loopback");
    let mut settings = Vec::new();
    let styler = Styler::for_stdout();
    print(format_args!(
        "Five nodes on loopback take {} synced writes of {} a second. Node 1, the\n\
         coordinator, is killed, and elected again when it returns far behind.",
        grouped(options.rate),
        ByteSize(options.value_size as u64),
    ))?;
    let mut show = |validation: Validation, explanation| -> Result<Trial> {
        let title = styler.apply(Style::Bold, format_args!("{validation} validation"));
        print(format_args!("\n{title}: {explanation}"))?;
        let context = || format!("under {validation} validation");
        let (trial, mut testbed) = Trial::run(options, validation).with_context(context)?;
        Settings::record(&mut settings, &validation.to_string(), &testbed)?;
        print(Chart::of(&trial, options.rate, styler))?;
        for warning in trial.trace.outcome.warnings() {
            eprintln!("warning: {warning}");
        }
        let writes = grouped(trial.audit(&mut testbed).with_context(context)?);
        let tick = styler.apply(Style::Green, "✓");
        print(format_args!(
            "{tick} all {writes} acknowledged writes are there, and the five replicas agree"
        ))?;
        Ok(trial)
    };
    let trials = [
        show(Validation::Original, "it catches up, and then serves")?,
        show(
            Validation::Seamless,
            "it serves at once, and catches up meanwhile",
        )?,
    ];
    print(summary::table(&trials, styler))?;
    let page = page::report(options, &trials, machine, settings).write(&options.out)?;
    Ok(print(format_args!("\nreport: {}", page.display()))?)
}
