// The conjugate draws of the stickiness κ and the variance σ² of α. Twin: hyperparameters.py.
//
// With d = α_jk - μ_k over the n entries that the path reaches, of which m have j = k:
//   κ  ~ N(h·(κ_0 + τ²·Σ_{j=k} d / σ²), h·τ²),  where h = 1 / (1 + τ²·m / σ²)
//   σ² ~ InverseGamma(a + n/2, b + Σ (d - κ·[j = k])² / 2)
#pragma once

#include "hmm/visits.h"

namespace inhmm {

// The other entries are integrated out, so `redraw_unused` must come next.
inline void update_pooling(Chain& chain, const Visits& visits) {
  const Prior& prior = chain.prior;
  const int depth = chain.depth();
  Real &stickiness = *chain.arrays.stickiness, &variance = *chain.arrays.variance;
  Real num_own = 0, own_total = 0;
  for (int label = 0; label < depth; ++label) {
    const Stick& stick = chain.sticks[label];
    if (stick.own_row == kNoRow || !visits.reaches(label, stick.own_row)) continue;
    num_own += 1;
    own_total += lanes_of(stick.alpha)[stick.own_row] - stick.mean;
  }
  const Real spread = prior.stickiness_scale * prior.stickiness_scale;
  const Real shrinkage = 1 / (1 + spread * num_own / variance);
  stickiness =
      shrinkage * (prior.stickiness_mean + spread * own_total / variance) +
      std::sqrt(spread * shrinkage) * variates::one_normal(chain.stream().uniforms(kStickiness)[0]);
  if (prior.alpha_scale > 0) return;

  Vec reached{}, squares{};
  for (int label = 0; label < depth; ++label) {
    const Stick& stick = chain.sticks[label];
    for (int v = 0; v < chain.row_vectors(); ++v) {
      const Vec deviation = stick.alpha[v] - stick.mean - chain.bonus(stick, v);
      reached += visits.deepest(v) >= static_cast<Real>(label) ? splat(1) : Vec{};
      squares += visits.deepest(v) >= static_cast<Real>(label) ? square(deviation) : Vec{};
    }
  }
  const Real concentration = prior.alpha_variance_concentration + sum(reached) / 2;
  const Real rate = prior.alpha_variance_rate + sum(squares) / 2;
  variance = static_cast<Real>(rate / variates::gamma(chain.stream(), kVariance, concentration));
}

}  // namespace inhmm
