//! Behind a real nginx, set up as the manual says.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::path::Path;

use crate::process::*;
use crate::tools::{follow_the_recipe, in_project, tool};

pub(crate) struct Nginx {
    pub(crate) url: String,
    _process: Process,
}

impl Nginx {
    /// With cert.pem and key.pem from `dir`, and `settings` in the `http` block.
    pub(crate) fn start(dir: &Path, upstream: impl ToString, settings: &str) -> Self {
        let recipe = fs::read_to_string(in_project("deploy/nginx.conf")).unwrap();
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path temporary;"))
            .concat();
        // It cannot be given port 0, so it gets one that was just free.
        let address = TcpListener::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap();
        let server = recipe
            .replace("127.0.0.1:7000", &upstream.to_string())
            .replace("listen 7443", &format!("listen {address}"))
            .replace("/etc/rocksync", dir.to_str().unwrap());
        let config = format!(
            "daemon off; master_process off; pid nginx.pid; events {{}}
            http {{ access_log access.log; {temporary} {settings}\n{server} }}"
        );
        fs::write(dir.join("nginx.conf"), config).unwrap();
        let mut nginx = tool(dir, "nginx -e stderr -c nginx.conf -p");
        let mut process = Process::spawn(nginx.arg(dir));
        eventually("nginx listens", || {
            assert!(!process.has_ended());
            TcpStream::connect(address).is_ok()
        });
        Self {
            url: format!("https://{address}"),
            _process: process,
        }
    }
}

const CLIENT: &str = "--tls-ca ca.pem --token-file token -q";

/// Pushes `rows` through nginx into an empty database, and pulls them into another.
fn push_and_pull(rows: &Rows, nginx_settings: &str, server_flags: &str, flags: &str) {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    follow_the_recipe(dir);
    create(dir.join("full"), rows);
    create(dir.join("pushed"), &Rows::new());
    create(dir.join("pulled"), &Rows::new());
    let served = Served::start(
        dir,
        &format!("pushed --writable --token-file token {server_flags}"),
    );
    let nginx = Nginx::start(dir, served.address(), nginx_settings);
    json(dir, &format!("sync full {} {CLIENT} {flags}", nginx.url), 0);
    json(dir, &format!("sync {} pulled {CLIENT}", nginx.url), 0);
    served.stop("TERM");
    assert!(scan_closed(dir.join("pushed")) == *rows);
    assert!(scan_closed(dir.join("pulled")) == *rows);

    let message = trouble(dir, &format!("diff full {} {CLIENT}", nginx.url));
    assert!(message.contains("answered HTTP 502"), "{message}");
}

#[test]
fn small_rows_and_one_over_its_body_limit_pass_its_defaults() {
    let mut rows = bulky(0, 5_000_000, 200);
    rows.extend(bulky(1 << 32, 3_000_000, 3_000_000));
    push_and_pull(&rows, "", "", "");
}

/// Its defaults for these would take an hour to reach.
#[test]
fn an_exchange_outlasts_its_timeouts_and_its_limit_on_calls() {
    let settings = "grpc_read_timeout 4s; client_body_timeout 4s; keepalive_requests 3;";
    let rows = bulky(0, 2_000_000, 20_000);
    push_and_pull(
        &rows,
        settings,
        "--idle-timeout 4s",
        "--confirm-after 6s --bytes-per-second 1MB",
    );
}

#[test]
fn where_uploads_are_not_forwarded_requests_go_on_the_stream() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    follow_the_recipe(dir);
    let rows = bulky(0, 3_000_000, 1000);
    create(dir.join("full"), &rows);
    create(dir.join("empty"), &Rows::new());
    create(dir.join("other"), &Rows::new());
    let served = Served::start(dir, "empty --writable");
    let other = Served::start(dir, "other");
    let routes = format!(
        "client_max_body_size 0; map $uri $replica {{ default {}; ~Upload$ {}; }}",
        served.address(),
        other.address()
    );
    let nginx = Nginx::start(dir, "$replica", &routes);
    json(dir, &format!("sync full {} {CLIENT}", nginx.url), 0);
    served.stop("TERM");
    assert!(scan_closed(dir.join("empty")) == rows);
    assert!(
        fs::read_to_string(dir.join("access.log"))
            .unwrap()
            .contains("/Upload")
    );
}
