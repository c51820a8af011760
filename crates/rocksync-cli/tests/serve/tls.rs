//! What is wrong with a certificate is named, with a remedy, on both sides.

use std::fs;
use std::path::Path;
use std::time::Duration;

use rcgen::{CertificateParams, KeyPair, date_time_ymd};

use crate::nginx::Nginx;
use crate::observed::Observed;
use crate::process::*;
use crate::relay::Relay;
use crate::tools::{follow_the_recipe, tool};

const NEW_KEY: &str =
    "-noenc -subj /CN=127.0.0.1 -keyout key.pem -newkey ec -pkeyopt ec_paramgen_curve";
const GOOD: &str = "--tls-cert cert.pem --tls-key key.pem";
const BAD: &str = "--tls-cert bad/cert.pem --tls-key bad/key.pem";

/// With a database, good certificates, and a directory for bad ones.
fn scratch() -> tempfile::TempDir {
    let dir = tempfile::tempdir().unwrap();
    create(dir.path().join("db"), &numbered(0..10));
    follow_the_recipe(dir.path());
    fs::create_dir(dir.path().join("bad")).unwrap();
    dir
}

fn openssl(dir: &Path, args: &str) {
    ended(&mut tool(&dir.join("bad"), &format!("openssl {args}")), 0);
}

#[track_caller]
fn assert_says(message: &str, words: &[&str]) {
    assert!(
        words.iter().all(|words| message.contains(words)),
        "{message}"
    );
}

#[test]
fn a_self_signed_certificate_is_named_as_an_authoritys_and_its_remedy_works() {
    let dir = scratch();
    let dir = dir.path();
    let plain = format!("req -x509 {NEW_KEY}:P-256 -out cert.pem");
    let leaf = format!("{plain} -addext basicConstraints=critical,CA:FALSE");
    for (recipe, words) in [
        (&plain, ["CA:TRUE", "CA:FALSE"]),
        (&leaf, ["names no host", "subjectAltName"]),
    ] {
        openssl(dir, recipe);
        let served = Observed::start(dir, &format!("db {BAD}"));
        assert_says(
            &trouble(
                dir,
                &format!("status {} --tls-ca bad/cert.pem", served.url()),
            ),
            &words,
        );
        assert_says(&served.log(), &words);
        served.wait_for_log("the client refused the server's certificate");
    }
    openssl(dir, &format!("{leaf} -addext subjectAltName=IP:127.0.0.1"));
    let served = Served::start(dir, &format!("db {BAD}"));
    json(
        dir,
        &format!("status {} --tls-ca bad/cert.pem", served.url),
        0,
    );
}

#[test]
fn a_version_1_certificate_and_a_p_521_key_are_named_in_a_file_and_at_a_peer() {
    let dir = scratch();
    let dir = dir.path();
    let served = Observed::start(dir, &format!("db {GOOD} --tls-client-ca ca.pem"));
    let check = |words: &[&str]| {
        assert_says(
            &trouble(dir, &format!("serve db --listen 127.0.0.1:0 --check {BAD}")),
            words,
        );
        assert_says(
            &trouble(
                dir,
                &format!("status {} --tls-ca ca.pem {BAD}", served.url()),
            ),
            words,
        );
        let other_program = Nginx::start(&dir.join("bad"), served.served.address(), "");
        assert_says(
            &trouble(
                dir,
                &format!("status {} --tls-ca ca.pem", other_program.url),
            ),
            words,
        );
    };
    let signed = "-CA ../ca.pem -CAkey ../ca-key.pem -out cert.pem";

    // Only OpenSSL before 3.2 makes version 1 unasked, and only later ones can be asked.
    let mut asked = tool(
        &dir.join("bad"),
        &format!("openssl req -x509v1 -config /dev/null {NEW_KEY}:P-256 {signed}"),
    );
    if !asked.output().unwrap().status.success() {
        openssl(dir, &format!("req {NEW_KEY}:P-256 -out request.pem"));
        openssl(dir, &format!("x509 -req -in request.pem {signed}"));
    }
    check(&["version 1", "subjectAltName"]);
    let connect = format!(
        "openssl s_client -cert cert.pem -key key.pem -connect {}",
        served.served.address()
    );
    tool(&dir.join("bad"), &connect).output().unwrap();
    served.wait_for_log("the client's certificate is of version 1");

    openssl(
        dir,
        &format!("req -x509 {NEW_KEY}:P-521 {signed} -addext basicConstraints=CA:FALSE"),
    );
    check(&["not P-521", "P-256"]);
}

#[test]
fn an_expired_certificate_is_a_warning_a_metric_and_the_named_cause_on_either_side() {
    let dir = scratch();
    let dir = dir.path();
    let key = KeyPair::generate().unwrap();
    let mut params = CertificateParams::new(["127.0.0.1".into()]).unwrap();
    params.not_after = date_time_ymd(2020, 1, 1);
    fs::write(
        dir.join("bad/cert.pem"),
        params.self_signed(&key).unwrap().pem(),
    )
    .unwrap();
    fs::write(dir.join("bad/key.pem"), key.serialize_pem()).unwrap();
    let expired = "expired on 2020-01-01T00:00:00Z; renew it";

    let served = Observed::start(dir, &format!("db {BAD}"));
    assert_says(&served.log(), &["WARN", "bad/cert.pem", expired]);
    let expiry = served.metric(
        "rocksync_certificate_expiry_timestamp_seconds",
        "role=\"server\"",
    );
    assert_eq!(expiry, Some(1_577_836_800.0));
    let message = trouble(
        dir,
        &format!("status {} --tls-ca bad/cert.pem", served.url()),
    );
    assert_says(&message, &["the server's certificate", expired]);
    served.wait_for_log("refused the server's certificate, which has expired");
    served.stop();

    let served = Observed::start(dir, &format!("db {GOOD} --tls-client-ca bad/cert.pem"));
    let message = trouble(
        dir,
        &format!("status {} --tls-ca ca.pem {BAD}", served.url()),
    );
    assert_says(&message, &["the client's certificate", expired]);
    served.wait_for_log(&format!("the client's certificate {expired}"));
    assert_eq!(
        served.metric("rocksync_server_tls_failures_total", ""),
        Some(1.0)
    );
}

#[test]
fn the_status_warns_of_a_certificate_that_is_about_to_expire() {
    let dir = scratch();
    let dir = dir.path();
    let leaf = "-addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1";
    openssl(
        dir,
        &format!("req -x509 {NEW_KEY}:P-256 -out cert.pem -days 3 {leaf}"),
    );
    let served = Served::start(dir, &format!("db {BAD}"));
    let summary = json(
        dir,
        &format!("status {} --tls-ca bad/cert.pem", served.url),
        0,
    )
    .pop()
    .unwrap();
    assert_says(
        summary["warnings"][0].as_str().unwrap(),
        &["bad/cert.pem expires on", "renew it"],
    );
}

#[test]
fn a_connection_that_is_cut_at_any_point_is_not_blamed_on_the_credentials() {
    let dir = scratch();
    let dir = dir.path();
    let served = Served::start(dir, &format!("db {GOOD} --tls-client-ca ca.pem"));
    let relay = Relay::to(served.address(), Duration::from_millis(10));
    let status = format!(
        "status {} --tls-ca ca.pem {GOOD}",
        relay.url().replace("http", "https")
    );
    json(dir, &status, 0);
    let mut failures = 0;
    for budget in (0..relay.bytes()).step_by(150) {
        relay.cut_after(Some(budget));
        let message = String::from_utf8(rocksync(dir, &status).output().unwrap().stderr).unwrap();
        assert!(
            message.is_empty() || message.contains("unreachable"),
            "{message}"
        );
        failures += u32::from(!message.is_empty());
    }
    assert!(failures > 5);
}
