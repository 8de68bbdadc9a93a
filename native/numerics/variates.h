// Random variates as transforms of uniforms. Twin: variates.py.
#pragma once

#include <algorithm>

#include "numerics/probit.h"
#include "numerics/streams.h"

namespace inhmm::variates {

// Φ⁻¹(u): Hastings' approximation (Abramowitz and Stegun, 26.2.23), then Halley's method, each step
// of which triples the digits.
inline Vec normal(Vec u) {
  const Vec p = u < 0.5_r ? u : 1 - u, t = sqrt(-2 * log(p));
  Vec x = t - (2.515517_r + t * (0.802853_r + t * 0.010328_r)) /
                  (1 + t * (1.432788_r + t * (0.189269_r + t * 0.001308_r)));
  for (int step = 0; step < (kIsDouble ? 2 : 1); ++step) {
    const Vec newton = (probit::scaled_tail(x) - p * exp(0.5_r * x * x)) / probit::kDensityAtZero;
    x += newton / (1 - 0.5_r * x * newton);
  }
  return u < 0.5_r ? -x : x;
}

inline Real one_normal(Real u) { return first_lane(normal(splat(u))); }

// Uniform on 0, ..., count - 1.
inline int integer(Real u, int count) {
  return std::min(static_cast<int>(u * static_cast<Real>(count)), count - 1);
}

// N(mean, 1) given that it is positive, by inverting the upper tail.
inline Vec positive_normal(Vec u, Vec mean) {
  constexpr Real kFar = 8;
  const Vec near = at_least(mean - normal(u * probit::cdf_and_complement(mean).stop), Vec{});
  if (sum(mean < -kFar ? splat(1) : Vec{}) == 0) return near;
  // Φ(mean) underflows here, so solve Φ(-bound - excess) = u·Φ(-bound) in logarithms.
  const Vec bound = at_least(-mean, splat(kFar));
  Vec excess{};
  for (int round = 0; round < (kIsDouble ? 9 : 5); ++round) {
    const Vec ratio = probit::scaled_tail(bound + excess) / probit::scaled_tail(bound);
    const Vec gain = at_least(2 * (log(ratio) - log(u)), Vec{});
    excess = gain / (bound + sqrt(bound * bound + gain));
  }
  return mean < -kFar ? excess : near;
}

// A Gamma(concentration, 1) draw, by Marsaglia and Tsang's method. NaN if there is none.
inline double gamma(const Stream& stream, Purpose purpose, double concentration) {
  if (!(std::isfinite(concentration) && concentration > 0)) return std::nan("");
  const bool is_small = concentration < 1;
  const double d = concentration + is_small - 1. / 3;
  for (int attempt = 0;; ++attempt) {
    const auto u = stream.uniforms(purpose, 0, attempt);
    const double x = one_normal(u[0]), w = x / std::sqrt(9 * d);
    if (w <= -1) continue;
    const double log_v = 3 * std::log1p(w);
    if (std::log(double{u[1]}) < x * x / 2 + d * (log_v - std::expm1(log_v))) {
      return d * std::exp(log_v + (is_small ? std::log(double{u[2]}) / concentration : 0));
    }
  }
}

}  // namespace inhmm::variates
