//! Raw bytes as a request, and a real repair whose messages are overwritten anywhere.

#![no_main]

use libfuzzer_sys::arbitrary::{Result, Unstructured};
use libfuzzer_sys::fuzz_target;
use rocksync_fuzz::{memory_store, overwrite};
use rocksync_protocol::{Access, Exchange, Policy, Responder, Side, Step, SyncOptions};

const OPEN: [u8; 6] = [1, 1, 2, 0, 0, 0];
/// No exchange between stores this small needs so many, whatever a peer says.
const MAX_STEPS: usize = 20_000;

fuzz_target!(|data: &[u8]| {
    let store = memory_store("bch", 0..20);
    let before = store.rows("users");
    let mut responder = Responder::new(&store, Access::ReadOnly);
    responder.respond(&OPEN).unwrap();
    let _ = responder.respond(data);
    assert_eq!(store.rows("users"), before);
    let _ = repair(Unstructured::new(data));
});

fn repair(mut input: Unstructured) -> Result<()> {
    let scheme = input.choose(&["bch", "iblt", "xor"])?;
    let policy = input.choose_iter([
        Policy::Mirror,
        Policy::LastWriterWins,
        Policy::merge(|_, _, left, right| left.max(right).to_vec()),
    ])?;
    let stores = [
        memory_store(scheme, input.int_in_range(0..=20)?..100),
        memory_store(scheme, 3..input.int_in_range(0..=110)?),
    ];
    stores[0].put("users", [50], "changed").unwrap();
    stores[0].put("audit", "k", "v").unwrap();
    let mut sides = stores.map(|store| Responder::new(store, Access::Writable));
    let mut exchange = Exchange::sync(SyncOptions::new(policy).create_families(true));
    for _ in 0..MAX_STEPS {
        let (left, right) = match exchange.step() {
            Ok(Step::Send { left, right }) => (left, right),
            Ok(Step::Done(_)) | Err(_) => return Ok(()),
            Ok(_) => continue,
        };
        for (at, side, request) in [(0, Side::Left, left), (1, Side::Right, right)] {
            let Some(mut request) = request else { continue };
            overwrite(&mut request, &mut input)?;
            let mut response = (sides[at].respond(&request)).unwrap_or_else(|e| e.to_response());
            overwrite(&mut response, &mut input)?;
            if exchange.receive(side, &response).is_err() {
                return Ok(());
            }
        }
    }
    panic!("the exchange does not end");
}
