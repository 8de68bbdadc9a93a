// Move each stick's bump, β and x*, together with its column. Twin: bump_walk.py.
//
// β jumps to a draw from its prior, or takes a reflected normal step of random size. About two
// coordinates of x* move, by a few grid steps or to anywhere. The acceptance ratio is that of the
// column's weights, times that of β's prior where it stepped.
#pragma once

#include "moves/reversible_jump.h"

namespace inhmm {

inline void move_bumps(Chain& chain, Laplace& laplace, StickStore& proposed, Count& stick_count,
                       Count& centre_count) {
  constexpr Real kJumpShare = 0.2_r, kWidestStep = 0.12_r;
  const Sizes& sizes = chain.sizes;
  const Prior& prior = chain.prior;
  const Real* effects = chain.arrays.effects;
  const int num_that_matter = chain.learns_effects()
                                  ? EffectTable{chain.arrays.effects, sizes.slopes}.num_bumps()
                                  : sizes.predictors;
  if (num_that_matter == 0) return;
  const int widest = std::max(1, static_cast<int>(std::nearbyint(kWidestStep * prior.grid_size)));

  for (int label = 0, depth = chain.depth(); label < depth; ++label) {
    Stick &old = chain.sticks[label], &stick = proposed.assign(label, old);
    double log_ratio = 0;
    for (int i = 0; i < sizes.betas; ++i) {
      const auto u = chain.stream().uniforms(kBeta, label, i);
      if (u[2] * static_cast<Real>(sizes.betas) < kJumpShare) {
        stick.beta[i] = prior_beta(u[0], chain);
      } else if (old.beta[i] > 0) {
        stick.beta[i] =
            std::abs(old.beta[i] + prior.beta_scale * u[0] * variates::one_normal(u[1]));
        const Real before = (old.beta[i] - prior.beta_mean) / prior.beta_scale;
        const Real after = (stick.beta[i] - prior.beta_mean) / prior.beta_scale;
        log_ratio += (before * before - after * after) / 2;
      }
    }
    bool shifts = false, changes_eta = false;
    for (int p = 0; p < sizes.predictors; ++p) {
      const auto u = chain.stream().uniforms(kCentre, label, p);
      const int near = old.centre[p] + variates::integer(u[0], 2 * widest + 1) - widest;
      if (u[2] * static_cast<Real>(num_that_matter) < 2) {
        if (u[1] < kJumpShare) {
          stick.centre[p] = variates::integer(u[0], chain.grid_size());
        } else if (0 <= near && near < chain.grid_size()) {
          stick.centre[p] = near;
        }
      }
      shifts |= stick.centre[p] != old.centre[p];
      changes_eta |= chain.bump(old, effects, p) != 0 || chain.bump(stick, effects, p) != 0;
    }
    if (changes_eta) log_ratio += laplace.place(stick, label, effects) - old.log_weight;
    const bool accept = is_accepted(chain, kBumpProposer, label, log_ratio);
    if (accept) std::swap(old, stick);
    stick_count.add(accept);
    if (shifts) centre_count.add(accept);
  }
}

}  // namespace inhmm
