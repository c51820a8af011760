//! A `Checked` sketch whose header and body are overwritten anywhere, under a checksum that holds.

#![no_main]

use libfuzzer_sys::arbitrary::{Result, Unstructured};
use libfuzzer_sys::fuzz_target;
use rocksync_fuzz::choose_scheme;
use rocksync_sketch::{Checked, Registry};

const CHECKSUM_LEN: usize = 4;

fuzz_target!(|data: &[u8]| {
    check(data);
    let _ = run(Unstructured::new(data));
});

fn run(mut input: Unstructured) -> Result<()> {
    let (scheme, params) = choose_scheme(&mut input)?;
    let Ok(empty) = Checked::new(&*scheme, params) else {
        return Ok(());
    };
    let mut bytes = empty.to_bytes();
    bytes.truncate(
        bytes
            .len()
            .saturating_sub(CHECKSUM_LEN + usize::from(input.arbitrary::<u8>()?)),
    );
    while !input.is_empty() && !bytes.is_empty() {
        let place = input.choose_index(bytes.len())?;
        bytes[place] = input.arbitrary()?;
    }
    let hash = blake3::hash(&bytes);
    bytes.extend_from_slice(&hash.as_bytes()[..CHECKSUM_LEN]);
    check(&bytes);
    Ok(())
}

fn check(bytes: &[u8]) {
    if let Ok(checked) = Checked::read(&Registry::default(), bytes) {
        assert_eq!(checked.to_bytes(), bytes);
        if let Ok(list) = checked.decode() {
            assert!(checked.digest().confirms(&list));
        }
    }
}
