//! The database's own program: a child process that does as it is asked.

mod engines;
mod messages;
mod server;

use std::process::{Child, Command, Stdio};

pub(crate) use self::messages::{Change, Embedding, Request, Route, Write};
use self::messages::{Response, receive, send};
pub(crate) use self::server::serve;
use crate::peer::Failure;
use crate::rows::Rows;
use crate::setup::Setup;

/// Dropping it is a SIGKILL.
pub(crate) struct Program(Child);

impl Program {
    pub(crate) fn start(setup: &Setup) -> Self {
        let child = Command::new(std::env::current_exe().unwrap())
            .args(["program", &setup.seed.to_string()])
            .arg(&setup.root)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn();
        Self(child.unwrap())
    }

    /// Does not wait for the response.
    pub(crate) fn send(&mut self, request: &Request) {
        send(self.0.stdin.as_mut().unwrap(), request);
    }

    pub(crate) fn attempt(&mut self, request: &Request) -> Result<Rows, Failure> {
        self.send(request);
        let response: Option<Response> = receive(self.0.stdout.as_mut().unwrap());
        response.unwrap_or_else(|| panic!("the program ended: {}", self.0.wait().unwrap()))
    }

    #[track_caller]
    pub(crate) fn ask(&mut self, request: &Request) -> Rows {
        self.attempt(request).expect("the program works")
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        let status = self.0.wait().unwrap();
        #[cfg(unix)]
        assert_eq!(
            std::os::unix::process::ExitStatusExt::signal(&status),
            Some(9),
            "the program ended by itself"
        );
    }
}
