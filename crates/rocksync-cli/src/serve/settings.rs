//! Joins the command line and the config file, and remembers where each setting came from.

use std::ffi::{OsStr, OsString};
use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use clap::builder::Resettable;
use clap::error::ContextKind;
use clap::parser::ValueSource;
use clap::{Arg, ArgMatches, Args, Command, FromArgMatches};
use rocksync_grpc::SetupError;

use super::config_file::{self, Entry};
use super::flags::{Flags, Parts, is_reloadable};

/// The [`Flags`] that were typed, kept as words so that the file's can be added to them.
pub(super) struct Typed(Vec<Entry>);

fn flags() -> Command {
    let command = Command::new("serve").no_binary_name(true);
    Flags::augment_args(command.disable_help_flag(true))
}

impl Args for Typed {
    fn augment_args(command: Command) -> Command {
        // What a flag requires may be in the file.
        Flags::augment_args(command).mut_args(|arg| arg.requires(Resettable::Reset))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for Typed {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let typed = |arg: &Arg| {
            let (id, flag) = (arg.get_id().as_str(), arg.get_long()?);
            let word = |value| {
                let mut word = OsString::from(format!("--{flag}"));
                if arg.get_action().takes_values() {
                    word.extend(["=".as_ref(), value]);
                }
                word
            };
            let words = matches.get_raw(id)?.map(word).collect();
            (matches.value_source(id)? == ValueSource::CommandLine).then(|| Entry {
                flag: flag.to_owned(),
                place: format!("--{flag}"),
                words,
            })
        };
        Ok(Self(flags().get_arguments().filter_map(typed).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(matches)?;
        Ok(())
    }
}

/// Settings that fit together.
pub(super) struct Settings {
    pub(super) flags: Flags,
    pub(super) listen: SocketAddr,
    entries: Vec<Entry>,
    matches: ArgMatches,
}

impl Settings {
    pub(super) fn read(Typed(typed): &Typed, file: Option<&Path>) -> Result<Self> {
        let command = flags();
        let from_file = file.map(|file| config_file::read(file, &command));
        let mut entries = from_file.transpose()?.unwrap_or_default();
        entries.retain(|entry| typed.iter().all(|typed| typed.flag != entry.flag));
        entries.extend_from_slice(typed);

        let parse = |entries: &[Entry]| {
            let words = entries.iter().flat_map(|entry| &entry.words);
            command.clone().try_get_matches_from(words)
        };
        let matches = parse(&entries).map_err(|error| {
            let missing = error.get(ContextKind::InvalidArg).map(ToString::to_string);
            let needy = entries.chunks(1).find(|alone| parse(alone).is_err());
            match needy.zip(missing) {
                Some((needy, missing)) => anyhow!("{}: it needs {missing} too", needy[0].place),
                None => error.into(),
            }
        })?;
        let flags = Flags::from_arg_matches(&matches)?;
        let listen = flags.listen.context(
            "there is no address to listen on; give one, as in --listen 127.0.0.1:7000, or \
             `listen` in the config file",
        )?;
        let settings = Self {
            flags,
            listen,
            entries,
            matches,
        };
        settings.check()?;
        Ok(settings)
    }

    fn check(&self) -> Result<()> {
        let flags = &self.flags;
        let refuse = |flag, problem: &'static str| Err(self.at(flag, anyhow!(problem)));
        if flags.follow && flags.writable {
            return refuse(
                "writable",
                "--follow never writes to another program's database; leave one out",
            );
        }
        if flags.follow && flags.job_writes() {
            let problem = "--follow never writes to another program's database; compare, or mirror or add with --direction push";
            return refuse("policy", problem);
        }
        if flags
            .metrics
            .is_some_and(|address| !address.ip().to_canonical().is_loopback())
            && !flags.public_metrics
        {
            let problem =
                "the endpoint has no credentials; use a loopback address, or pass --public-metrics";
            return refuse("metrics", problem);
        }
        Ok(())
    }

    /// Reads the files that they name, and checks all that a server and a job would.
    pub(super) fn load(&self, db: &Path) -> Result<Parts> {
        let selection = (self.flags.selection).selection(&self.flags.families.names)?;
        let parts = self.flags.parts(selection).and_then(|parts| {
            parts.listener.check(&parts.service, self.listen)?;
            parts.job.check(&parts.peers)?;
            Ok(parts)
        });
        let parts = parts.map_err(|error| self.explain(error))?;
        let job =
            (self.flags.with_record(parts.job, db)).map_err(|error| self.at("record", error))?;
        Ok(Parts { job, ..parts })
    }

    /// Refuses them if a server that runs with `old` would have to restart to take them.
    pub(super) fn check_reload_of(&self, old: &Self) -> Result<()> {
        let command = flags();
        let fixed = command.get_arguments().filter(|flag| !is_reloadable(flag));
        let changed = fixed.filter(|flag| self.values(flag) != old.values(flag));
        let mut names: Vec<&str> = changed.filter_map(Arg::get_long).collect();
        if self.flags.has_tls() != old.flags.has_tls() {
            names.push("tls-cert");
        }
        let Some(first) = names.first() else {
            return Ok(());
        };
        let names = names.join("`, `");
        Err(self.at(first, anyhow!("this change of `{names}` needs a restart")))
    }

    /// Whether the value of `flag` is the path of a regular file.
    pub(super) fn names_a_file(&self, flag: &str) -> bool {
        let command = flags();
        let named = command
            .get_arguments()
            .filter(|it| it.get_long() == Some(flag));
        (named.flat_map(|flag| self.values(flag))).any(|path| Path::new(path).is_file())
    }

    fn values(&self, flag: &Arg) -> Vec<&OsStr> {
        let values = self.matches.get_raw(flag.get_id().as_str());
        values.into_iter().flatten().collect()
    }

    /// Every setting that was given, as it would be typed.
    pub(super) fn words(&self) -> impl Iterator<Item = &OsString> {
        self.entries.iter().flat_map(|entry| &entry.words)
    }

    /// Adds to `error` where `flag` was set.
    pub(super) fn at(&self, flag: &str, error: anyhow::Error) -> anyhow::Error {
        match self.entries.iter().find(|entry| entry.flag == flag) {
            Some(entry) => error.context(entry.place.clone()),
            None => error,
        }
    }

    /// Adds to `error` where the setting at fault was set.
    pub(super) fn explain(&self, error: SetupError) -> anyhow::Error {
        let flag = match &error {
            SetupError::Url { .. }
            | SetupError::ClearToken(_)
            | SetupError::Setting { name: "peers", .. } => "peer".into(),
            SetupError::Setting { name, .. } => name.replace('_', "-"),
            SetupError::Exposed(_) | SetupError::Listen { .. } => "listen".into(),
            SetupError::Token { .. } => "token-file".into(),
            SetupError::Tls(_) => "tls-key".into(),
            SetupError::File { path, .. } => {
                let names_it = |entry: &&Entry| {
                    entry.words == [&*format!("--{}={}", entry.flag, path.display())]
                };
                self.entries
                    .iter()
                    .find(names_it)
                    .map_or_else(String::new, |entry| entry.flag.clone())
            }
            _ => String::new(),
        };
        self.at(&flag, error.into())
    }
}
