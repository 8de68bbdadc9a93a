// Exchange the labels k and k + 1, for every k of the sweep's parity. Twin: label_swap.py.
//
// A state takes its stick with it, and both columns are placed anew from their noise. No other
// stick sees different steps, so each pair is accepted on its own, with the ratio of its weights.
#pragma once

#include "moves/laplace.h"

namespace inhmm {

// Where two states share all that is left, what leads to one leads away from the other. So half of
// the time the slopes and the offsets stay at their label, and those of the first change sign.
inline void mirror(const Chain& chain, const Stick& from, bool is_mirrored, Stick& to) {
  const int sequences = chain.sizes.sequences;
  const Real sign = is_mirrored ? -1 : 1;
  for (int predictor = 0; predictor < chain.sizes.slopes; ++predictor) {
    to.slope_mean[predictor] = sign * from.slope_mean[predictor];
    for (int v = 0; v < chain.row_vectors(); ++v) {
      chain.slopes(to, predictor)[v] = sign * chain.slopes(from, predictor)[v];
    }
  }
  for (int stays = 0; stays < 2; ++stays) {
    const Real* source = from.offset + (is_mirrored ? 1 - stays : stays) * sequences;
    for (int i = 0; i < sequences; ++i) to.offset[stays * sequences + i] = sign * source[i];
  }
}

// The stick after the deepest label is at its prior, and has no noise on record.
inline void draw_noise(const Chain& chain, Stick& stick) {
  const auto shared = chain.stream().uniforms(kSwapNoise, 0, kSharedEntry);
  stick.shared_noise = {variates::normal(splat(shared[0])), variates::normal(splat(shared[1]))};
  for (int v = 0; v < chain.row_vectors(); ++v) {
    const auto u = chain.stream().from_index(kSwapNoise, 0, v * kLanes);
    stick.noise[v] = {variates::normal(u[0]), variates::normal(u[1])};
  }
}

inline void swap_labels(Chain& chain, Laplace& laplace, StickStore& proposed, Count& count) {
  const int depth = chain.depth();
  const bool mirrors = chain.stream().uniforms(kSwapMirror)[0] < 0.5_r;
  for (int k = *chain.arrays.sweep % 2; k < std::min(depth, *chain.arrays.last_stick); k += 2) {
    Stick &lower = chain.sticks[k], &upper = chain.sticks[k + 1];
    Stick &new_lower = proposed.assign(k, upper), &new_upper = proposed.assign(k + 1, lower);
    new_lower.outcomes = {k, k + 1, kNoLabel};
    new_upper.outcomes = {k, k, k + 1};
    if (k + 1 == depth) draw_noise(chain, new_lower);
    if (mirrors) {
      mirror(chain, lower, true, new_lower);
      mirror(chain, upper, false, new_upper);
    }
    const double log_ratio = laplace.place(new_lower, k, chain.arrays.effects) +
                             laplace.place(new_upper, k + 1, chain.arrays.effects) -
                             lower.log_weight - upper.log_weight;
    const bool accept = is_accepted(chain, kSwapProposer, k, log_ratio);
    for (const int label : {k, k + 1}) {
      if (accept) std::swap(chain.sticks[label], proposed[label]);
      const int slot = chain.sticks[label].own_row - 1;
      if (slot < 0) continue;
      chain.arrays.label[slot] = label;
      count.add(accept);
    }
  }
}

}  // namespace inhmm
