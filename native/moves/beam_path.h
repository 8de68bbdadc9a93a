// The Gibbs draw of the whole path within a beam. Twin: beam_path.py.
//
//   P(z_t = k | z_{t-1} = j, x_t) = Φ(η_jk)·Π_{l<k} Φ(-η_jl)
//
// That is worked out for kLanes steps at once, and then turned so that lanes are states, as the
// filter wants them. States are numbered here by their place among the beam's open slots.
#pragma once

#include "hmm/sticks.h"
#include "moves/ffbs.h"

namespace inhmm {

class PathSampler {
 public:
  PathSampler(Workspace& workspace, const Sizes& sizes)
      : filter_(workspace, sizes),
        states_(workspace.take<int32_t>(sizes.time)),
        state_of_label_(workspace.take<int>(sizes.sticks)),
        is_visited_(workspace.take<bool>(sizes.slots)),
        x_(workspace.take<Vec>(sizes.predictors)),
        eta_(workspace.take<Vec>(sizes.slots)),
        remaining_(workspace.take<Vec>(sizes.slots)),
        by_time_(workspace.take<Vec>(static_cast<size_t>(sizes.slots) * padded(sizes.slots))),
        moves_(workspace.take<Vec>(static_cast<size_t>(sizes.slots) * padded(sizes.slots))),
        first_moves_(workspace.take<Vec>(static_cast<size_t>(sizes.slots) * padded(sizes.slots))),
        evidence_by_time_(workspace.take<Vec>(padded(sizes.slots))),
        evidence_(workspace.take<Vec>(padded(sizes.slots))) {}

  // Takes the label from every slot that the path leaves empty. False if the likelihood was NaN, or
  // zero on every path; the path then stays as it was.
  bool draw(Chain& chain) {
    const Arrays<Real>& arrays = chain.arrays;
    width_ = *arrays.beam_num_slots;
    depth_ = chain.depth();
    std::fill_n(state_of_label_, depth_, -1);
    for (int k = 0; k < width_; ++k) state_of_label_[arrays.label[arrays.beam_slots[k]]] = k;

    const bool is_drawn = chain.stream().uniforms(kPathAcceptance)[0] < propose<false>(chain) ||
                          !std::isnan(propose<true>(chain));
    if (is_drawn) {
      for (int t = 0; t < chain.length; ++t) arrays.path[t] = arrays.beam_slots[states_[t]];
      // Padding points at an occupied slot, so that nothing reads an empty one through the path.
      std::fill(arrays.path + chain.length, arrays.path + chain.sizes.time, arrays.path[0]);
    }
    std::fill_n(is_visited_, chain.sizes.slots, false);
    for (int t = 0; t < chain.length; ++t) is_visited_[arrays.path[t]] = true;
    for (int slot = 0; slot < chain.sizes.slots; ++slot) {
      if (!is_visited_[slot]) arrays.label[slot] = kNoLabel;
    }
    chain.find_rows(depth_);
    return is_drawn;
  }

 private:
  static int padded(int width) { return num_vectors(width) * kLanes; }

  template <bool kLog>
  Real propose(const Chain& chain) {
    const int vectors = num_vectors(width_), per_step = width_ * vectors;
    const Vec nothing = splat(kLog ? -kInfinity : 0);
    std::fill_n(by_time_, width_ * padded(width_), nothing);
    std::fill_n(evidence_by_time_, padded(width_), nothing);
    const bool varies = varies_in_time(chain);
    if (!varies) {
      break_sticks<kLog>(chain, 0, splat(1), first_moves_);
      break_sticks<kLog>(chain, 0, Vec{}, moves_);
    }
    filter_.start<kLog>(width_);
    std::array<Vec, 4> u{};
    Real u_last = 0;
    for (int first = 0; first < chain.length; first += kLanes) {
      const int count = std::min(kLanes, chain.length - first);
      const bool* starts = chain.arrays.starts + first;
      if (first % (4 * kLanes) == 0) {
        u = chain.stream().by_lane(
            kLog ? kPathInLogSpace : kPath, 0, [](int) { return 0; },
            [=](int i) { return first / 4 + i; });
      }
      // Step 0 has no predecessor to draw, so its uniform is free to pick the last state.
      if (first == 0) u_last = first_lane(u[0]);
      if (varies) {
        const bool any = std::find(starts, starts + count, true) != starts + count;
        const Vec is_start =
            any ? from_lanes([=](int i) { return i < count && starts[i]; }) : Vec{};
        break_sticks<kLog>(chain, first, is_start, moves_);
      }
      weigh_states<kLog>(chain, first, count);
      for (int i = 0; i < count; ++i) {
        const unsigned t = static_cast<unsigned>(first + i);
        const Vec* moves = varies ? moves_ + i * per_step : starts[i] ? first_moves_ : moves_;
        const Real own_u = lanes_of(&u[t % 4])[t / 4 % kLanes];
        if constexpr (kLog) {
          filter_.step_in_log_space(first + i, own_u, moves, evidence_ + i * vectors);
        } else {
          filter_.step(first + i, own_u, moves, evidence_ + i * vectors);
        }
      }
    }
    return filter_.walk_back<kLog>(chain.length, u_last, states_);
  }

  bool varies_in_time(const Chain& chain) const {
    if (chain.sizes.sequences) return true;
    if (!chain.learns_effects()) return chain.sizes.predictors > 0;
    const Real* effects = chain.arrays.effects;
    return std::any_of(effects, effects + 3 * chain.sizes.slopes,
                       [](Real one) { return one != 0; });
  }

  // Writes the probabilities of the moves at the steps from `first` on: by step, then by vector of
  // destinations, then by origin. A step that starts a sequence has the same for every origin.
  template <bool kLog>
  void break_sticks(const Chain& chain, int first, Vec is_start, Vec* moves) {
    const int width = width_, stride = padded(width), vectors = num_vectors(width);
    const bool has_start = sum(is_start) > 0;
    for (int predictor = 0; predictor < chain.sizes.predictors; ++predictor) {
      x_[predictor] = load(chain.x(predictor) + first, chain.length - first);
    }
    std::fill_n(remaining_, width, splat(kLog ? 0 : 1));
    for (int label = 0; label < depth_; ++label) {
      const int state = state_of_label_[label];
      if (label >= *chain.arrays.last_stick) {
        for (int j = 0; j < width; ++j) by_time_[j * stride + state] = remaining_[j];
        break;
      }
      find_eta(chain, chain.sticks[label], first, is_start, has_start);
      for (int j = 0; j < width; ++j) {
        Vec taken;
        if constexpr (kLog) {
          taken = remaining_[j] + probit::log_cdf(eta_[j]);
          remaining_[j] += probit::log_cdf(-eta_[j]);
        } else {
          const probit::Split split = probit::cdf_and_complement(eta_[j]);
          taken = remaining_[j] * split.stop;
          remaining_[j] *= split.pass;
        }
        if (state >= 0) by_time_[j * stride + state] = taken;
      }
    }
    for (int j = 0; j < width; ++j) {
      for (int v = 0; v < vectors; ++v) {
        transpose(by_time_ + j * stride + v * kLanes, moves + v * width + j, width * vectors);
      }
    }
  }

  // Of one stick, from every origin.
  INHMM_INLINE void find_eta(const Chain& chain, const Stick& stick, int first, Vec is_start,
                             bool has_start) {
    const int32_t* slots = chain.arrays.beam_slots;
    const Real* effects = chain.arrays.effects;
    const int width = width_, slopes = chain.sizes.slopes, sequences = chain.sizes.sequences;
    const auto from_origin = [&](const Vec* by_row, int j) {
      const Vec own = splat(lanes_of(by_row)[slots[j] + 1]);
      return has_start ? (is_start > 0 ? splat(lanes_of(by_row)[0]) : own) : own;
    };
    Vec common{};
    for (int predictor = 0; predictor < chain.sizes.predictors; ++predictor) {
      const Vec distance = square(x_[predictor] - chain.centre(stick, predictor));
      common -= chain.bump(stick, effects, predictor) * distance;
      if (slopes && effects[kByOrigin * slopes + predictor] == 0) {
        common += stick.slope_mean[predictor] * x_[predictor];
      }
    }
    for (int j = 0; j < width; ++j) eta_[j] = from_origin(stick.alpha, j) + common;
    for (int predictor = 0; predictor < slopes; ++predictor) {
      if (effects[kByOrigin * slopes + predictor] == 0) continue;
      const Vec* by_row = chain.slopes(stick, predictor);
      for (int j = 0; j < width; ++j) eta_[j] += from_origin(by_row, j) * x_[predictor];
    }
    if (sequences) {
      const auto offset = [&](int stays) {
        return from_lanes([&](int i) {
          const int t = std::min(first + i, chain.length - 1);
          return stick.offset[stays * sequences + chain.arrays.sequence[t]];
        });
      };
      const Vec entering = offset(0), staying = is_start > 0 ? entering : offset(1);
      for (int j = 0; j < width; ++j) eta_[j] += slots[j] + 1 == stick.own_row ? staying : entering;
    }
  }

  // The likelihood of each state over the highest, and 0 where the slices or a known state close
  // it.
  template <bool kLog>
  void weigh_states(const Chain& chain, int first, int count) {
    const Arrays<Real>& arrays = chain.arrays;
    Vec only_slot = splat(-1), highest = splat(-kInfinity);
    if (arrays.is_known) {
      only_slot = from_lanes([&](int i) {
        return i < count && arrays.is_known[first + i] ? arrays.path[first + i] : -1;
      });
    }
    const auto anchor_of = [&](int slot) {
      return static_cast<Real>(std::clamp(arrays.beam_anchor[slot] - first, -1, kLanes));
    };
    for (int k = 0; k < width_; ++k) {
      const int slot = arrays.beam_slots[k];
      only_slot = lane_numbers() == anchor_of(slot) ? splat(static_cast<Real>(slot)) : only_slot;
    }
    for (int k = 0; k < width_; ++k) {
      const int slot = arrays.beam_slots[k];
      Vec own =
          load(arrays.log_likelihood + static_cast<size_t>(k) * chain.sizes.time + first, count);
      own = lane_numbers() < anchor_of(slot) ? splat(-kInfinity) : own;
      own = only_slot < 0 ? own : only_slot == static_cast<Real>(slot) ? own : splat(-kInfinity);
      evidence_by_time_[k] = own;
      highest = at_least(highest, own);
    }
    for (int k = 0; k < width_; ++k) {
      const Vec relative = evidence_by_time_[k] - highest;
      evidence_by_time_[k] = kLog ? relative : exp(relative);
    }
    const int vectors = num_vectors(width_);
    for (int v = 0; v < vectors; ++v) {
      transpose(evidence_by_time_ + v * kLanes, evidence_ + v, vectors);
    }
  }

  Filter filter_;
  int32_t* states_;
  int* state_of_label_;
  bool* is_visited_;
  Vec *x_, *eta_, *remaining_, *by_time_, *moves_, *first_moves_, *evidence_by_time_, *evidence_;
  int width_ = 0, depth_ = 0;
};

}  // namespace inhmm
