//! The `run` command, with an application's operations.

use std::ffi::OsString;
use std::fmt;
use std::process::ExitCode;

use baton_engine::{CodecError, Replies, Schema};
use clap::Parser;

use super::{Draw, Error, ErrorKind, Report, wire};
use crate::load::{Encoder, Key, Kind, Source, Workload};
use crate::{cli, run};

type Make<T> = Box<dyn FnMut(Draw<'_>) -> T + Send>;

/// Loads a running cluster of the schema `S`, with the flags and the report of `baton-loadgen run`.
#[must_use]
pub struct Generator<S: Schema> {
    command: Make<S::Command>,
    query: Make<S::Query>,
}

/// Load a running cluster
#[derive(Parser)]
#[command(no_binary_name = true)]
struct Arguments {
    #[command(flatten)]
    options: run::Options,
}

impl<S: Schema> Generator<S> {
    /// `--reads` is the share of the operations that come from `query`. It is also called before
    /// the load, to see that the shards serve.
    pub fn new(
        command: impl FnMut(Draw<'_>) -> S::Command + Send + 'static,
        query: impl FnMut(Draw<'_>) -> S::Query + Send + 'static,
    ) -> Self {
        Self {
            command: Box::new(command),
            query: Box::new(query),
        }
    }

    /// Is the whole command: it prints progress, the report and errors, and returns the exit status.
    /// From then on, Ctrl-C ends a load and not the process. `flags` lack the program's name.
    pub fn main(self, flags: impl IntoIterator<Item: Into<OsString>>) -> ExitCode {
        match parse(flags) {
            Ok(options) => cli::execute(|| run::main_with(&options, |it| self.source(it))),
            Err(error) => {
                let _ = error.print();
                ExitCode::from(if error.use_stderr() { 2 } else { 0 })
            }
        }
    }

    /// Runs the same load, prints nothing, and leaves signals alone.
    pub fn run(self, flags: impl IntoIterator<Item: Into<OsString>>) -> Result<Report, Error> {
        let options = parse(flags).map_err(|error| Error::new(ErrorKind::Usage, error))?;
        run::measure(&options, |it| self.source(it)).map_err(Error::of)
    }

    fn source(self, workload: Workload) -> Operations<S> {
        Operations {
            generator: self,
            values: Encoder::new(workload),
            item: Vec::new(),
        }
    }
}

fn parse(flags: impl IntoIterator<Item: Into<OsString>>) -> Result<run::Options, clap::Error> {
    Arguments::try_parse_from(flags.into_iter().map(Into::<OsString>::into)).map(|it| it.options)
}

impl<S: Schema> fmt::Debug for Generator<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Generator").field(&S::NAME).finish()
    }
}

struct Operations<S: Schema> {
    generator: Generator<S>,
    values: Encoder,
    item: Vec<u8>,
}

impl<S: Schema> Source for Operations<S> {
    const MACHINE: &'static str = S::NAME;

    fn probe(&mut self) -> Result<Vec<u8>, CodecError> {
        self.item(0, Kind::Read, b"00000000").map(Vec::from)
    }

    fn item(&mut self, index: u64, kind: Kind, key: &Key) -> Result<&[u8], CodecError> {
        let key = str::from_utf8(key).expect("a key is hexadecimal digits");
        let value = self.values.value(index);
        let (draw, Generator { command, query }) =
            (Draw { index, key, value }, &mut self.generator);
        self.item.clear();
        match kind {
            Kind::Write => wire::put_command::<S>(&command(draw), &mut self.item)?,
            Kind::Read => wire::put_query::<S>(&query(draw), &mut self.item)?,
        }
        Ok(&self.item)
    }

    fn check(kind: Kind, replies: &Replies) -> Result<(), String> {
        Ok((replies.iter()).try_for_each(|item| wire::open::<S>(kind, item).map(drop))?)
    }
}
