// Redraw from the prior the stick parameters that the path does not touch. Twin: prior_redraw.py.
//
//   μ_k ~ N(m, s²)    α_jk ~ N(μ_k + κ·[j = k], σ²)    g_kp ~ N(0, c_p²)    s_jkp ~ N(g_kp, d_p²)
#pragma once

#include "hmm/visits.h"

namespace inhmm {

// All that belongs to no row.
inline void draw_new_stick(const Chain& chain, int label) {
  const Stream stream = chain.stream();
  const Sizes& sizes = chain.sizes;
  Stick& stick = chain.sticks[label];
  for (int first = 0; first <= sizes.slopes; first += 4) {
    const auto u = stream.uniforms(kNewColumn, label, kSharedEntry, first / 4);
    for (int term = first; term <= std::min(first + 3, sizes.slopes); ++term) {
      const Real scale = term ? chain.arrays.effects[kShared * sizes.slopes + term - 1]
                              : chain.prior.alpha_mean_scale;
      const Real deviation = scale == 0 ? 0 : scale * variates::one_normal(u[term % 4]);
      if (term == 0) stick.mean = chain.prior.alpha_mean + deviation;
      if (term > 0) stick.slope_mean[term - 1] = deviation;
    }
  }
  for (int predictor = 0; predictor < sizes.predictors; ++predictor) {
    const auto u = stream.uniforms(kNewBump, label, predictor);
    if (predictor < sizes.betas) stick.beta[predictor] = prior_beta(u[0], chain);
    stick.centre[predictor] = variates::integer(u[1], chain.grid_size());
  }
  for (int first = 0; first < sizes.sequences; first += kLanes) {
    const auto u = stream.from_index(kNewOffset, label, first);
    for (int stays = 0; stays < 2; ++stays) {
      const Vec drawn = *chain.arrays.offset_scale * variates::normal(u[stays]);
      std::copy_n(lanes_of(&drawn), std::min(kLanes, sizes.sequences - first),
                  stick.offset + stays * sizes.sequences + first);
    }
  }
}

// Brings the beam's slots and the first `depth` sticks into play. `visits` must have been counted.
inline void redraw_unused(Chain& chain, const Visits& visits, int depth) {
  const Stream stream = chain.stream();
  const int used = chain.depth(), slopes = chain.sizes.slopes;
  const Real alpha_scale = std::sqrt(*chain.arrays.variance);
  std::copy_n(chain.arrays.beam_label, chain.sizes.slots, chain.arrays.label);
  chain.find_rows(depth);
  for (int label = 0; label < depth; ++label) {
    if (label >= used) draw_new_stick(chain, label);
    const Stick& stick = chain.sticks[label];
    for (int v = 0; v < chain.row_vectors(); ++v) {
      std::array<Vec, 4> u;
      for (int term = 0; term <= slopes; ++term) {
        if (term % 4 == 0) u = stream.from_index(kNewColumn, label, v * kLanes, term / 4);
        const Real scale = term ? chain.arrays.effects[kByOrigin * slopes + term - 1] : alpha_scale;
        Vec fresh = term ? splat(stick.slope_mean[term - 1]) : stick.mean + chain.bonus(stick, v);
        if (scale != 0) fresh += scale * variates::normal(u[term % 4]);
        Vec& value = term ? chain.slopes(stick, term - 1)[v] : stick.alpha[v];
        value = visits.deepest(v) >= static_cast<Real>(label) ? value : fresh;
      }
    }
  }
}

}  // namespace inhmm
