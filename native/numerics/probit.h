// Φ, its logarithm and its derivatives, accurate however far into the tail. Twin: probit.py.
#pragma once

#include "numerics/elementary.h"

namespace inhmm::probit {

constexpr Real kDensityAtZero = 0.398942280401432677940_r;

// Φ(-a)·exp(a²/2) for a ≥ 0, which never underflows. The coefficients are those of the twin.
INHMM_INLINE Vec scaled_tail(Vec a) {
  constexpr double kForFloat[] = {
      4.065407896050033e-05, 3.2335030797270294e-05, -0.0003939380203929586, -0.0008690491151149614,
      0.0018803138825999044, 0.015098828357577521,   0.04663104607901334,    0.09678438987360814,
      0.15197414889943375,   0.18882128180911015};
  constexpr double kForDouble[] = {
      -1.9461604888024535e-09, -1.4678453621657e-10,   1.206796656808127e-08,
      -2.5491159328300023e-09, -3.80157713231671e-08,  3.5525179397233805e-08,
      8.967408180267184e-08,   -2.507190105382545e-07, -1.748839484049392e-07,
      1.476317297898356e-06,   1.8812483690651235e-07, -8.784376996859663e-06,
      -4.799989751370009e-07,  5.777320557274009e-05,  3.333667373424206e-05,
      -0.0004077045226540978,  -0.0008699231619104892, 0.001885047233088572,
      0.015099143726926036,    0.046630464490272784,   0.09678435018545704,
      0.151974160492969,       0.18882128260393827};
  const Vec t = 4 / (4 + a), s = 2 * t - 1;
  return t * (kIsDouble ? polynomial(s, kForDouble) : polynomial(s, kForFloat));
}

// exp(-η²/2).
INHMM_INLINE Vec gauss(Vec eta) { return exp2(eta * (eta * (-0.5_r / kLog2))); }

struct Split {
  Vec stop, pass;
};

// Φ(η) and Φ(-η), each with a small relative error.
INHMM_INLINE Split cdf_and_complement(Vec eta) {
  const Vec tail = scaled_tail(abs(eta)) * gauss(eta);
  const Vec rest = 1 - tail;
  return {eta < 0 ? tail : rest, eta < 0 ? rest : tail};
}

// log Φ(η), finite wherever η² is.
INHMM_INLINE Vec log_cdf(Vec eta) {
  const Vec scaled = scaled_tail(abs(eta)), exponent = -0.5_r * eta * eta;
  return log(eta < 0 ? scaled : 1 - scaled * gauss(eta)) + (eta < 0 ? exponent : Vec{});
}

// The derivative of log Φ(η).
INHMM_INLINE Vec log_cdf_slope(Vec eta) {
  const Vec scaled = scaled_tail(abs(eta)), bell = gauss(eta);
  return kDensityAtZero * (eta < 0 ? splat(1) : bell) / (eta < 0 ? scaled : 1 - scaled * bell);
}

// Minus the second derivative, from the first. Far to the left their sum cancels to noise.
INHMM_INLINE Vec log_cdf_curvature(Vec eta, Vec slope) {
  return eta < -30 ? splat(1) : slope * (slope + eta);
}

}  // namespace inhmm::probit
