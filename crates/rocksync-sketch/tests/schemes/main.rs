//! What every scheme promises, and what each promises of its own.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

use rocksync_sketch::*;

#[test]
fn a_checked_iblt_lists_both_sides() {
    let elements: Vec<_> = (1..=100).map(|x| Element::new(x).unwrap()).collect();
    let mut sketch = Checked::new(&Iblt, Params::new(100)).unwrap();
    sketch.add(&elements[..40]).unwrap();
    sketch.remove(&elements[40..]).unwrap();
    let sketch = Checked::read(&Registry::default(), &sketch.to_bytes()).unwrap();
    let list = sketch.decode().unwrap();
    assert_eq!(list.len(), 100);
    assert!(
        list.iter()
            .all(|d| (d.side == Some(Side::Left)) == (d.element.get() <= 40))
    );
}

#[test]
fn every_registered_scheme_conforms() {
    for scheme in Registry::default().iter() {
        for params in [Params::new(1), Params::new(32), Params::new(5).with_bits(4)] {
            conformance::check(&**scheme, params).unwrap();
        }
    }
}
