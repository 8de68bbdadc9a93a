// The Gaussian conditional of a stick's column, for α and the slopes of one predictor.
// Twin: column_conditional.py.
//
// Each row has a pair c_j = (α_j, s_j), normal about the stick's shared pair (μ, g), which is
// normal about its prior mean. Both levels have the form: c ~ N(m, S²), with a likelihood exp(b·c -
// c·H·c/2). Any scale in S may be 0, so the work is done on S⁻¹(c - m), whose conditional has the
// precision I + S·H·S = L·Lᵀ. The shared pair stands in every lane.
#pragma once

#include "hmm/sticks.h"

namespace inhmm {

struct Quadratic {
  Vec b0, b1, h00, h01, h11;
};

struct Scales {
  Real alpha, slope;
};

// One level of the hierarchy.
struct Level {
  Quadratic likelihood;  // of c
  Quadratic marginal;    // of m, with c integrated out
  Vec determinant;       // of I + S·H·S
  Vec l00, l10, l11;

  // In this form nothing cancels where H is large.
  INHMM_INLINE void integrate(Scales scale) {
    const auto [b0, b1, h00, h01, h11] = likelihood;
    const Real v0 = scale.alpha * scale.alpha, v1 = scale.slope * scale.slope;
    const Vec own = at_least(h00 * h11 - h01 * h01, Vec{});
    determinant = 1 + h00 * v0 + h11 * v1 + v0 * v1 * own;
    const Vec share = 1 / determinant;
    marginal = {(b0 + v1 * (h11 * b0 - h01 * b1)) * share,
                (b1 + v0 * (h00 * b1 - h01 * b0)) * share, (h00 + v1 * own) * share, h01 * share,
                (h11 + v0 * own) * share};
  }

  INHMM_INLINE void factorise(Scales scale) {
    l00 = sqrt(1 + likelihood.h00 * (scale.alpha * scale.alpha));
    l10 = likelihood.h01 * (scale.alpha * scale.slope) / l00;
    l11 = sqrt(determinant) / l00;
  }

  // Of S⁻¹(c - m).
  INHMM_INLINE Pair mode(Pair mean, Scales scale) const {
    const Quadratic& q = marginal;
    return {scale.alpha * (q.b0 - q.h00 * mean.alpha - q.h01 * mean.slope),
            scale.slope * (q.b1 - q.h01 * mean.alpha - q.h11 * mean.slope)};
  }

  INHMM_INLINE Pair most_likely(Pair mean, Scales scale) const {
    const Pair deviation = mode(mean, scale);
    return {mean.alpha + scale.alpha * deviation.alpha, mean.slope + scale.slope * deviation.slope};
  }

  // The pair that standard normal noise stands for, and the log of its prior density over its
  // conditional density.
  INHMM_INLINE std::pair<Pair, Vec> place(Pair noise, Pair mean, Scales scale) const {
    const Pair middle = mode(mean, scale);
    const Vec second = noise.slope / l11, first = (noise.alpha - l10 * second) / l00;
    const Vec a = middle.alpha + first, s = middle.slope + second;
    const Vec squares = (square(noise.alpha) - a * a) + (square(noise.slope) - s * s);
    return {{mean.alpha + scale.alpha * a, mean.slope + scale.slope * s},
            0.5_r * (squares - log(determinant))};
  }

  // The inverse of `place`. Where a scale is 0 any noise will do, and `fresh(0 or 1)` gives it.
  template <class Fresh>
  Pair noise_of(Pair value, Pair mean, Scales scale, Fresh fresh) const {
    const Pair middle = mode(mean, scale);
    const Vec first =
        scale.alpha > 0 ? (value.alpha - mean.alpha) / scale.alpha - middle.alpha : Vec{};
    const Vec second =
        scale.slope > 0 ? (value.slope - mean.slope) / scale.slope - middle.slope : Vec{};
    return {scale.alpha > 0 ? l00 * first + l10 * second : fresh(0),
            scale.slope > 0 ? l11 * second : fresh(1)};
  }
};

}  // namespace inhmm
