// Switch one effect of the selected predictor on or off, or change its scale, together with every
// column. Twins: reversible_jump.py and effects.py.
//
// A level that is off is born from its log-uniform prior. One that is on dies or takes a normal
// step in its logarithm, each with probability ½. The acceptance ratio is that of the columns'
// weights, times that of the priors of which levels are on, of those ½s, and of choosing this
// selection.
#pragma once

#include "moves/laplace.h"

namespace inhmm {

// Effects or levels: by kind, and then by predictor.
struct EffectTable {
  Real* values;
  int count;  // of predictors

  Real& at(int kind, int predictor) const { return values[kind * count + predictor]; }
  bool is_relevant(int predictor) const {
    return at(kShared, predictor) > 0 || at(kByOrigin, predictor) > 0 || at(kBump, predictor) > 0;
  }
  int num_relevant() const {
    int relevant = 0;
    for (int predictor = 0; predictor < count; ++predictor) relevant += is_relevant(predictor);
    return relevant;
  }
  int num_bumps() const {
    return static_cast<int>(std::count_if(values + kBump * count, values + 3 * count,
                                          [](Real one) { return one > 0; }));
  }
  // However many predictors are idle, the relevant ones get over half the sweeps.
  double focus_probability(int predictor) const {
    return (1. + count * is_relevant(predictor)) / (count * (1. + num_relevant()));
  }
  // An effect over its level.
  Real unit(int kind, const Prior& prior) const {
    const Real predictors = static_cast<Real>(count);
    if (kind != kBump)
      return prior.slope_scale * (prior.distance_is_mean != 0 ? std::sqrt(predictors) : 1);
    return prior.distance_is_mean != 0 ? predictors / static_cast<Real>(std::max(num_bumps(), 1))
                                       : 1;
  }
};

inline int select_predictor(const Chain& chain) {
  const EffectTable effects{chain.arrays.effects, chain.sizes.slopes};
  if (effects.count <= 1) return 0;
  double left = chain.stream().uniforms(kSelection)[0];
  int selected = 0;
  while (selected + 1 < effects.count && (left -= effects.focus_probability(selected)) > 0)
    ++selected;
  return selected;
}

// The log prior odds of one more relevant predictor: a Beta(1, P) chance, and 7 patterns of levels.
inline double log_odds_of_one_more(int relevant, int count) {
  return std::log((1. + relevant) / (7 * (2. * count - relevant - 1)));
}

// `scratch` has room for one table.
inline bool move_effect(Chain& chain, Laplace& laplace, StickStore& proposed, Real* scratch) {
  constexpr Real kLowest[] = {0.25_r, 0.25_r, 0.125_r}, kHighest = 2, kStep = 0.2_r;
  const int count = chain.sizes.slopes, selected = laplace.selected, depth = chain.depth();
  const EffectTable old{chain.arrays.effects, count}, effects{scratch, count};
  const auto u = chain.stream().uniforms(kEffect);
  const int kind = variates::integer(u[0], 3);
  const Real before = old.at(kind, selected) / old.unit(kind, chain.prior);
  const Real span = kHighest / kLowest[kind];
  const bool is_born = before == 0, dies = !is_born && u[1] < 0.5_r;
  const Real level = is_born ? kLowest[kind] * std::pow(span, u[2])
                     : dies  ? 0
                             : before * std::pow(span, kStep * variates::one_normal(u[2]));
  const auto is_inside = [&](Real one) {
    return one == 0 || (kLowest[kind] <= one && one <= kHighest);
  };
  if (!is_inside(level)) return false;

  std::copy_n(old.values, 3 * count, effects.values);
  effects.at(kind, selected) = level;
  const Real unit = effects.unit(kind, chain.prior);
  effects.at(kind, selected) *= unit;
  // A bump that comes or goes changes the others' unit. Their effects stay, so their levels move.
  if (unit != old.unit(kind, chain.prior)) {
    for (int other = 0; other < count; ++other) {
      if (other != selected && !is_inside(effects.at(kind, other) / unit)) return false;
    }
  }

  double log_ratio =
      std::log(2.) * (dies - is_born) +
      std::log(effects.focus_probability(selected) / old.focus_probability(selected));
  if (const int change = effects.num_relevant() - old.num_relevant()) {
    log_ratio += change * log_odds_of_one_more(old.num_relevant() - (change < 0), count);
  }
  for (int label = 0; label < depth; ++label) {
    const Stick& stick = chain.sticks[label];
    log_ratio += laplace.place(proposed.assign(label, stick), label, scratch) - stick.log_weight;
  }
  if (!is_accepted(chain, kEffectProposer, 0, log_ratio)) return false;
  std::copy_n(effects.values, 3 * count, old.values);
  for (int label = 0; label < depth; ++label) std::swap(chain.sticks[label], proposed[label]);
  return true;
}

}  // namespace inhmm
