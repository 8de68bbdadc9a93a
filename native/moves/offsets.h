// The moves of each sequence's offsets o in the transitions, and of their standard deviation ω.
// Twin: offsets.py.
//
// 1. Given latents W ~ N(η, 1) of the right sign, an offset that n steps use is normal with the
//    precision n + ω⁻² (Albert and Chib, 1993).
// 2. A normal shift is added to α and taken from the offsets. No η changes, so the priors decide.
// 3. ω² ~ InverseGamma(1 + m/2, rate + Σ o²/2), over the m offsets in use.
// 4. A Metropolis step scales ω and all offsets by one factor.
#pragma once

#include "moves/evidence.h"

namespace inhmm {

class OffsetSampler {
 public:
  OffsetSampler(Workspace& workspace, const Sizes& sizes)
      : size_(2 * sizes.sequences),
        counts_(workspace.take<int>(static_cast<size_t>(size_) * sizes.sticks)),
        totals_(workspace.take<Real>(size_)) {}

  // `spare` is room for a copy of the sticks.
  void update(Chain& chain, const Visits& visits, Evidence& evidence, StickStore& spare) {
    for (int label = 0, depth = chain.depth(); label < depth; ++label) {
      draw_given_latents(chain, visits, evidence, label);
      trade_with_alpha(chain, visits, label);
    }
    draw_scale(chain);
    stretch(chain, evidence, spare);
  }

 private:
  // Of the steps that use each offset of the stick.
  int* counts_of(int label) const { return counts_ + static_cast<size_t>(size_) * label; }

  void draw_given_latents(const Chain& chain, const Visits& visits, Evidence& evidence, int label) {
    const Stick& stick = chain.sticks[label];
    const int sequences = chain.sizes.sequences;
    int* counts = counts_of(label);
    std::fill_n(counts, size_, 0);
    std::fill_n(totals_, size_, Real{0});
    evidence.gather(stick, label, chain.arrays.effects, kNoFocus);
    evidence.for_each_step(stick, [&](int row, int v, Vec outcome, Vec eta) {
      const int* time = visits.time(v);
      const Vec u = chain.stream().by_lane(
          kLatent, label, [=](int i) { return time[i]; }, [](int) { return 0; })[0];
      const Vec residual = outcome * variates::positive_normal(u, outcome * eta) - eta;
      for (int i = 0; i < kLanes; ++i) {
        if (lanes_of(&outcome)[i] == 0) continue;
        const int place = (row == stick.own_row) * sequences + chain.arrays.sequence[time[i]];
        counts[place] += 1;
        totals_[place] += lanes_of(&residual)[i] + stick.offset[place];
      }
    });
    const Real scale = *chain.arrays.offset_scale;
    for (int first = 0; first < sequences; first += kLanes) {
      const auto u = chain.stream().from_index(kOffset, label, first);
      for (int stays = 0; stays < 2; ++stays) {
        const Vec noise = variates::normal(u[stays]);
        for (int i = 0; i < std::min(kLanes, sequences - first); ++i) {
          const int place = stays * sequences + first + i;
          const Real precision = static_cast<Real>(counts[place]) + 1 / (scale * scale);
          stick.offset[place] =
              totals_[place] / precision + lanes_of(&noise)[i] / std::sqrt(precision);
        }
      }
    }
  }

  void trade_with_alpha(const Chain& chain, const Visits& visits, int label) const {
    const Stick& stick = chain.sticks[label];
    const int sequences = chain.sizes.sequences;
    const Real variance = *chain.arrays.variance, scale = *chain.arrays.offset_scale;
    const auto u = chain.stream().uniforms(kOffsetShift, label);
    for (int stays = 0; stays < 2; ++stays) {
      const int* counts = counts_of(label) + stays * sequences;
      Real *offset = stick.offset + stays * sequences, *alpha = lanes_of(stick.alpha);
      const auto is_shifted = [&](int row) {
        return (row == stick.own_row) == (stays == 1) && visits.reaches(label, row);
      };
      Real precision = 0, pull = 0;
      for (int row = 0; row < chain.num_rows; ++row) {
        if (!is_shifted(row)) continue;
        precision += 1 / variance;
        pull -= (alpha[row] - stick.mean - (stays ? *chain.arrays.stickiness : 0)) / variance;
      }
      for (int i = 0; i < sequences; ++i) {
        if (counts[i] == 0) continue;
        precision += 1 / (scale * scale);
        pull += offset[i] / (scale * scale);
      }
      if (precision == 0) continue;
      const Real shift = pull / precision + variates::one_normal(u[stays]) / std::sqrt(precision);
      for (int row = 0; row < chain.num_rows; ++row) alpha[row] += is_shifted(row) ? shift : 0;
      for (int i = 0; i < sequences; ++i) offset[i] -= counts[i] ? shift : 0;
    }
  }

  // The offsets that no step uses keep their place in the prior.
  void draw_scale(const Chain& chain) const {
    const int depth = chain.depth();
    double rate = chain.prior.offset_variance_rate, concentration = 1;
    for (int label = 0; label < depth; ++label) {
      for (int i = 0; i < size_; ++i) {
        if (counts_of(label)[i] == 0) continue;
        rate += chain.sticks[label].offset[i] * chain.sticks[label].offset[i] / 2;
        concentration += 0.5;
      }
    }
    const Real old = *chain.arrays.offset_scale;
    const Real scale = *chain.arrays.offset_scale = static_cast<Real>(
        std::sqrt(rate / variates::gamma(chain.stream(), kOffsetScale, concentration)));
    for (int label = 0; label < depth; ++label) {
      for (int i = 0; i < size_; ++i) {
        if (counts_of(label)[i] == 0) chain.sticks[label].offset[i] *= scale / old;
      }
    }
  }

  void stretch(Chain& chain, Evidence& evidence, StickStore& spare) const {
    constexpr Real kShortestStep = 0.05_r;  // of log ω; the longest is 1
    const int depth = chain.depth();
    const auto u = chain.stream().uniforms(kOffsetStretch);
    const Real factor = std::exp(std::pow(kShortestStep, u[0]) * variates::one_normal(u[1]));
    const auto log_density = [&](double scale) {
      const double precision = 1 / (scale * scale);
      return std::log(precision) - chain.prior.offset_variance_rate * precision +
             log_path(chain, evidence);
    };
    const double before = log_density(*chain.arrays.offset_scale);
    for (int label = 0; label < depth; ++label) {
      spare.assign(label, chain.sticks[label]);
      for (int i = 0; i < size_; ++i) chain.sticks[label].offset[i] *= factor;
    }
    if (log_density(*chain.arrays.offset_scale * factor) - before > std::log(u[2])) {
      *chain.arrays.offset_scale *= factor;
    } else {
      for (int label = 0; label < depth; ++label) std::swap(chain.sticks[label], spare[label]);
    }
  }

  int size_;
  int* counts_;
  Real* totals_;
};

}  // namespace inhmm
