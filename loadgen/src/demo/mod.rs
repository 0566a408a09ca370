//! The `demo` command: a coordinator returns far behind, under each validation.

mod chart;
mod results;
mod trial;

use anyhow::{Context, Result};
use baton_tuning::Validation;
use bytesize::ByteSize;

use crate::report::{self, Machine, Report, Settings};
use crate::terminal::{Style, Styler, grouped, print};
use crate::testbed::scratch_dir;
use chart::Chart;
pub(crate) use trial::Options;
use trial::Trial;

pub(crate) fn main(options: &Options) -> Result<()> {
    options.check()?;
    report::prepare_dir(&options.out)?;
    let machine = Machine::detect(scratch_dir(options.dir.as_deref())?.path(), "loopback");
    let mut report = Report::new("demo", machine);
    let styler = Styler::for_stdout();
    let (rate, size) = (grouped(options.rate), ByteSize(options.value_size as u64));
    let load = format!("Five nodes on loopback take {rate} synced writes of {size} a second.");
    print(format_args!(
        "{load} Node 1, the\ncoordinator, is killed, and elected again when it returns far behind."
    ))?;
    let mut show = |validation: Validation, explanation| -> Result<Trial> {
        let title = styler.apply(Style::Bold, format_args!("{validation} validation"));
        print(format_args!("\n{title}: {explanation}"))?;
        let context = || format!("under {validation} validation");
        let (trial, mut testbed) = Trial::run(options, validation).with_context(context)?;
        Settings::record(&mut report.settings, &validation.to_string(), &testbed)?;
        print(Chart::of(&trial, options.rate, styler))?;
        for warning in trial.trace.outcome.warnings() {
            eprintln!("warning: {warning}");
            report.notes.push(format!("{validation}: {warning}."));
        }
        let writes = grouped(trial.audit(&mut testbed).with_context(context)?);
        let tick = styler.apply(Style::Green, "✓");
        print(format_args!(
            "{tick} all {writes} acknowledged writes are there, and the five replicas agree"
        ))?;
        Ok(trial)
    };
    let original = show(Validation::Original, "it catches up, and then serves")?;
    let explanation = "it serves at once, and catches up meanwhile";
    let trials = [original, show(Validation::Seamless, explanation)?];
    print(results::table(&trials, styler))?;
    results::describe(&mut report, &load, &trials);
    let page = report.write(&options.out)?;
    Ok(print(format_args!("\nreport: {}", page.display()))?)
}
