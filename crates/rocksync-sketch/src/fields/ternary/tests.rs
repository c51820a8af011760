use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;

fn digits(trits: Trits, count: u32) -> Vec<u64> {
    (0..count).map(|at| trits.digit(at)).collect()
}

fn random(rng: &mut ChaCha8Rng, count: u32) -> Trits {
    (0..count).fold(Trits::ZERO, |sum, _| {
        (sum << 1) + Trits::from_integer(rng.random_range(0..3))
    })
}

/// Schoolbook multiplication, one small integer a digit.
fn plain_product(field: &TernaryField, a: Trits, b: Trits) -> Vec<u64> {
    let degree = field.degree as usize;
    let mut product = vec![0; 2 * degree];
    for (i, a) in digits(a, field.degree).into_iter().enumerate() {
        for (j, b) in digits(b, field.degree).into_iter().enumerate() {
            product[i + j] += a * b;
        }
    }
    for top in (degree..2 * degree).rev() {
        for (i, tail) in digits(field.tail, field.degree).into_iter().enumerate() {
            product[top - degree + i] += product[top] % 3 * tail;
        }
    }
    product[..degree].iter().map(|sum| sum % 3).collect()
}

#[test]
fn products_match_the_schoolbook_in_every_field() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    for field in (1..=41).map(TernaryField::new) {
        for _ in 0..100 {
            let (a, b) = (
                random(&mut rng, field.degree),
                random(&mut rng, field.degree),
            );
            let product = field.mul(a, b);
            assert_eq!(product, product.low(field.degree));
            assert_eq!(digits(product, field.degree), plain_product(&field, a, b));
        }
    }
}

/// Rabin's test. Where x^(3^n) is x, the ring is a product of fields whose degrees divide n, and a
/// smaller one would make x^(3^d) - x a zero divisor for some d below n.
#[test]
fn every_modulus_is_irreducible() {
    for field in (2..=41).map(TernaryField::new) {
        let x = Trits::ONE << 1;
        let mut power = field.cube(x);
        for _ in 1..field.degree {
            assert_eq!(field.mul(power - x, field.invert(power - x)), Trits::ONE);
            power = field.cube(power);
        }
        assert_eq!(power, x, "degree {}", field.degree);
    }
}

#[test]
fn integers_of_every_width_fit_their_trits_and_come_back() {
    let mut rng = ChaCha8Rng::seed_from_u64(2);
    for bits in 1..=64 {
        let (largest, needed) = (u64::MAX >> (64 - bits), Trits::needed_for(bits));
        assert_eq!(needed, largest.ilog(3) + 1);
        for number in [0, largest, rng.random::<u64>() & largest] {
            let trits = Trits::from_integer(number);
            let expected: Vec<u64> = (0..needed).map(|at| number / 3u64.pow(at) % 3).collect();
            assert_eq!(digits(trits, needed), expected);
            assert_eq!(trits.to_integer(), Some(number));
        }
    }
    assert_eq!((-Trits::ONE << 40).to_integer(), None);
}

#[test]
fn packing_is_dense_and_reversible() {
    let mut rng = ChaCha8Rng::seed_from_u64(3);
    for (width, count) in (1..=42).flat_map(|width| (0..7).map(move |count| (width, count))) {
        let values: Vec<Trits> = (0..count).map(|_| random(&mut rng, width)).collect();
        let bytes = packing::pack(&values, width);
        assert_eq!(bytes.len(), (count * width as usize).div_ceil(5));
        assert_eq!(packing::unpack(&bytes, count, width).unwrap(), values);
    }
    assert!(packing::unpack(&[243], 1, 5).is_err());
    assert!(packing::unpack(&[81], 1, 4).is_err());
}

#[test]
fn roots_are_found_just_where_a_cubic_has_three() {
    let field = TernaryField::new(2);
    let values: Vec<Trits> = (0..9).map(Trits::from_integer).collect();
    for code in 0..729 {
        let monic = [
            values[code % 9],
            values[code / 9 % 9],
            values[code / 81],
            Trits::ONE,
        ];
        let is_root = |&at: &Trits| polynomial::evaluate(&field, &monic, at) == Trits::ZERO;
        let expected: Vec<Trits> = values.iter().copied().filter(is_root).collect();
        let mut found = polynomial::roots(&field, &monic);
        found
            .iter_mut()
            .for_each(|roots| roots.sort_by_key(|root| root.to_integer()));
        assert_eq!(found, (expected.len() == 3).then_some(expected));
    }
}
