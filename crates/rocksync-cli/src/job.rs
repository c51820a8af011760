//! `rocksync job`

use anyhow::Result;
use rocksync_grpc::{Client, Steering};
use serde::Serialize;

use crate::Verdict;
use crate::console::Console;
use crate::job_status::Job;
use crate::replica::ClientFlags;

const AFTER_HELP: &str = "\
The server needs --steerable. `rocksync status URL` shows how the job is doing.

Examples:
  rocksync job pause https://standby:7000 --token-file token
  rocksync job resume https://standby:7000 --token-file token
  rocksync job run http://127.0.0.1:7000";

#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub(crate) struct Args {
    /// What the job should do
    #[arg(value_enum)]
    action: Action,
    /// The URL of the server
    url: String,
    #[command(flatten)]
    client: ClientFlags,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Action {
    /// Start an exchange with each peer now, unless the job is paused or outside its --window
    Run,
    /// Stop the running exchanges, and start no more until it is resumed, even after a restart
    Pause,
    /// End a pause
    Resume,
}

#[derive(Serialize)]
#[serde(tag = "type", rename = "summary")]
struct Summary {
    job: Job,
}

pub(crate) fn run(args: Args, console: &mut Console) -> Result<Verdict> {
    let action = match args.action {
        Action::Run => Steering::RunNow,
        Action::Pause => Steering::Pause,
        Action::Resume => Steering::Resume,
    };
    let job = Job::from(Client::new(&args.url, args.client.config()?)?.steer(action)?);
    console.text(&job);
    console.json(&Summary { job });
    Ok(Verdict::Done)
}
