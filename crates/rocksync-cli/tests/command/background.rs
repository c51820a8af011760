//! Processes that run beside a test. One that hangs fails the test, and is killed.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use crate::fixture::{Differences, Report, Run, Scratch};

/// It only turns a hang into a failure.
const PATIENCE: Duration = Duration::from_secs(60);

/// Waits for something that must happen.
#[track_caller]
pub(crate) fn eventually(what: &str, mut happened: impl FnMut() -> bool) {
    let started = Instant::now();
    while !happened() {
        assert!(started.elapsed() < PATIENCE, "never: {what}");
        std::thread::sleep(Duration::from_millis(1));
    }
}

pub(crate) struct Background {
    child: Child,
    lines: Receiver<String>,
}

impl Background {
    pub(crate) fn spawn(command: &mut Command) -> Self {
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let output = BufReader::new(child.stdout.take().unwrap());
        let (sender, lines) = mpsc::channel();
        std::thread::spawn(move || {
            let mut lines = output.lines().map_while(Result::ok);
            lines.try_for_each(|line| sender.send(line))
        });
        Self { child, lines }
    }

    /// Its next line of output, or `None` once it has ended.
    #[track_caller]
    pub(crate) fn line(&self) -> Option<String> {
        match self.lines.recv_timeout(PATIENCE) {
            Err(RecvTimeoutError::Timeout) => panic!("the process hangs"),
            line => line.ok(),
        }
    }

    #[track_caller]
    pub(crate) fn ask(&mut self, line: &str) -> String {
        writeln!(self.child.stdin.as_mut().unwrap(), "{line}").unwrap();
        self.line().expect("the process ended")
    }

    #[track_caller]
    pub(crate) fn wait(mut self) -> Run {
        let stdout = std::iter::from_fn(|| self.line()).map(|line| line + "\n");
        let stdout = stdout.collect();
        let mut stderr = String::new();
        if let Some(pipe) = &mut self.child.stderr {
            pipe.read_to_string(&mut stderr).unwrap();
        }
        Run {
            code: self.child.wait().unwrap().code(),
            stdout,
            stderr,
        }
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A running `rocksync serve`.
pub(crate) struct Served<'a> {
    scratch: &'a Scratch,
    process: Background,
    pub(crate) url: String,
}

impl<'a> Served<'a> {
    #[track_caller]
    pub(crate) fn start(scratch: &'a Scratch, arguments: &str) -> Self {
        Self::try_start(scratch, arguments).unwrap()
    }

    /// The error is the run of a server that ended instead of listening.
    #[track_caller]
    pub(crate) fn try_start(scratch: &'a Scratch, arguments: &str) -> Result<Self, Run> {
        let serve = format!("serve --listen 127.0.0.1:0 {arguments}");
        let process = Background::spawn(&mut scratch.command(&serve));
        let Some(line) = process.line() else {
            return Err(process.wait());
        };
        Ok(Self {
            scratch,
            process,
            url: line.strip_prefix("listening on ").unwrap().to_owned(),
        })
    }

    /// Runs a command in which `URL` stands for this server.
    #[track_caller]
    pub(crate) fn run(&self, arguments: &str) -> Run {
        let arguments = arguments.replace("URL", &self.url);
        Background::spawn(&mut self.scratch.command(&arguments)).wait()
    }

    /// What `diff` lists, with this server on the left.
    #[track_caller]
    pub(crate) fn diff(&self, right: &str) -> Differences {
        let run = self.run(&format!("diff URL {right} --json"));
        assert!(matches!(run.code, Some(0 | 1)), "{run:?}");
        let listed = Report::parse(&run.stdout).differences();
        run.ends(i32::from(!listed.is_empty()));
        listed
    }

    pub(crate) fn signal(&self, name: &str) {
        let kill = format!("kill -s {name} {}", self.process.child.id());
        Run::of(Command::new("sh").args(["-c", &kill])).ends(0);
    }

    /// Expects SIGTERM to end it cleanly.
    #[track_caller]
    pub(crate) fn stop(self) {
        self.signal("TERM");
        let run = self.process.wait();
        assert_eq!(run.code, Some(0), "{}", run.stderr);
    }
}
