// exp and log of a vector, to the precision of Real. Both pass on a NaN.
#pragma once

#include "numerics/vector.h"

namespace inhmm {

constexpr int kMantissaBits = std::numeric_limits<Real>::digits - 1;
constexpr Bits kExponentBias = std::numeric_limits<Real>::max_exponent - 1;
// Adding this rounds a number to a whole one, which then stands in the lowest bits.
constexpr Real kRounder = 1.5_r * static_cast<Real>(Bits{1} << kMantissaBits);
constexpr Real kLog2 = 0.693147180559945309417_r;

// By Horner's rule, without the first `kSkipped` coefficients. The highest power comes first.
template <int kSkipped = 0, int kSize>
INHMM_INLINE Vec polynomial(Vec x, const double (&coefficients)[kSize]) {
  Vec value = splat(static_cast<Real>(coefficients[kSkipped]));
  INHMM_UNROLL
  for (int i = kSkipped + 1; i < kSize; ++i) {
    value = value * x + static_cast<Real>(coefficients[i]);
  }
  return value;
}

// 2ⁿ·2ʳ, with |r| ≤ ½. It is 0 where the result would be subnormal. It must not overflow.
INHMM_INLINE Vec exp2(Vec x) {
  // Interpolants at Chebyshev's points, with the value 1 at 0.
  constexpr double kForFloat[] = {0.0013381302538865271, 0.009666368515385448, 0.05550381013791631,
                                  0.2402234903802036,    0.6931471805599483,   1.0};
  constexpr double kForDouble[] = {
      4.454945552279428e-10,  7.072586472518517e-09,  1.0178062532949895e-07,
      1.3215442585857127e-06, 1.5252733829686342e-05, 0.00015403530441737768,
      0.0013333558146417,     0.00961812910760689,    0.0555041086648216,
      0.24022650695910097,    0.6931471805599453,     1.0};
  constexpr Real kShift = kRounder + kExponentBias;
  const Vec shifted = x + kShift, r = x - (shifted - kShift);
  const Vec fraction = kIsDouble ? polynomial(r, kForDouble) : polynomial(r, kForFloat);
  const Vec power = bit_cast<Vec>(bit_cast<VecBits>(shifted) << kMantissaBits);
  return x < std::numeric_limits<Real>::min_exponent - 1 ? Vec{} : fraction * power;
}

INHMM_INLINE Vec exp(Vec x) { return exp2(x * (1 / kLog2)); }

// n·log(2) + 2·atanh((m - 1)/(m + 1)), for a positive x = 2ⁿ·m with m between 1/√2 and √2.
INHMM_INLINE Vec log(Vec x) {
  constexpr double kAtanh[] = {2. / 19, 2. / 17, 2. / 15, 2. / 13, 2. / 11,
                               2. / 9,  2. / 7,  2. / 5,  2. / 3,  2};
  const Bits one = bit_cast<Bits>(1.0_r), lowest = bit_cast<Bits>(0.70710678118654752440_r);
  const VecBits exponent = (bit_cast<VecBits>(x) + (one - lowest)) >> kMantissaBits;
  const Vec m = bit_cast<Vec>(bit_cast<VecBits>(x) + one - (exponent << kMantissaBits));
  const Vec n = bit_cast<Vec>(exponent + (bit_cast<Bits>(kRounder) - kExponentBias)) - kRounder;
  const Vec s = (m - 1) / (m + 1);
  return n * kLog2 + s * polynomial<(kIsDouble ? 0 : 6)>(s * s, kAtanh) + x * 0;
}

}  // namespace inhmm
