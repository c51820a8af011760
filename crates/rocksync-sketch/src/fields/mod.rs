//! Finite fields, and the decoding of power sums over them.

pub(crate) mod berlekamp_massey;
pub(crate) mod binary;
pub(crate) mod ternary;

/// The arithmetic of a finite field.
pub(crate) trait Field {
    /// A member of the field. The default is zero.
    type Value: Copy + Eq + Default;

    fn one(&self) -> Self::Value;

    fn add(&self, a: Self::Value, b: Self::Value) -> Self::Value;

    fn sub(&self, a: Self::Value, b: Self::Value) -> Self::Value;

    fn mul(&self, a: Self::Value, b: Self::Value) -> Self::Value;

    /// The inverse of a value that is not zero.
    fn invert(&self, a: Self::Value) -> Self::Value;

    /// The sum of `a[i] * b[i]`, for slices of one length.
    fn dot(&self, a: &[Self::Value], b: &[Self::Value]) -> Self::Value {
        let products = a.iter().zip(b).map(|(&a, &b)| self.mul(a, b));
        products.fold(Self::Value::default(), |sum, term| self.add(sum, term))
    }

    /// Sets `a[i]` to `s * a[i] - t * b[i]`, for slices of one length.
    fn eliminate(&self, s: Self::Value, a: &mut [Self::Value], t: Self::Value, b: &[Self::Value]) {
        for (a, &b) in a.iter_mut().zip(b) {
            *a = self.sub(self.mul(s, *a), self.mul(t, b));
        }
    }
}
