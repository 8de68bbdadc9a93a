// The likelihood of one stick's column with W integrated out. Twin: Evidence, in laplace.py.
//
//   Π_t Φ(±(α_j + s_j·x_t + held_t)),  with j the origin of step t,
//
// over the steps that reach the stick: + where they stop at it, and - where they pass it.
#pragma once

#include "hmm/visits.h"
#include "moves/column_conditional.h"

namespace inhmm {

constexpr int kNoFocus = -1;

class Evidence {
 public:
  Evidence(Workspace& workspace, const Chain& chain, const Visits& visits)
      : chain_(chain),
        visits_(visits),
        stops_(workspace.take<Vec>(num_vectors(chain.sizes.slots + 1))),
        passes_(workspace.take<Vec>(num_vectors(chain.sizes.slots + 1))),
        ends_(workspace.take<int>(num_vectors(chain.sizes.slots + 1) * kLanes)),
        held_(workspace.take<Vec>(visits.capacity())),
        outcome_(workspace.take<Vec>(visits.capacity())) {}

  // For `stick` at the place `label`. All of η is held but α and the slopes of `selected`.
  void gather(const Stick& stick, int label, const Real* effects, int selected) {
    const Sizes& sizes = chain_.sizes;
    const auto has_slopes = [&](int predictor) {
      return sizes.slopes && (effects[kShared * sizes.slopes + predictor] != 0 ||
                              effects[kByOrigin * sizes.slopes + predictor] != 0);
    };
    x_ = selected != kNoFocus && has_slopes(selected) ? visits_.x(selected) : nullptr;
    are_alike_ = sizes.sequences == 0;
    for (int predictor = 0; predictor < sizes.predictors; ++predictor) {
      are_alike_ &= !has_slopes(predictor) && chain_.bump(stick, effects, predictor) == 0;
    }
    const auto [first, stop, skipped] = stick.outcomes;
    const bool has_choice = label < *chain_.arrays.last_stick;
    std::fill_n(stops_, chain_.row_vectors(), Vec{});
    std::fill_n(passes_, chain_.row_vectors(), Vec{});
    for (int row = 0; row < chain_.num_rows; ++row) {
      const int run = has_choice ? visits_.reaching(first, row) : 0;
      const int seen = run ? run - visits_.ending_at(skipped, row) : 0;
      ends_[row] = 0;
      if (seen == 0) continue;
      const int stops = visits_.ending_at(stop, row);
      lanes_of(stops_)[row] = static_cast<Real>(stops);
      lanes_of(passes_)[row] = static_cast<Real>(seen - stops);
      if (are_alike_) continue;

      const int begin = visits_.begin(row), end = ends_[row] = begin + num_vectors(run);
      for (int v = begin; v < end; ++v) {
        const Vec reach = visits_.reach()[v];
        const Vec passed = reach == static_cast<Real>(skipped) ? Vec{} : splat(-1);
        const Vec outcome = reach == static_cast<Real>(stop) ? splat(1) : passed;
        outcome_[v] = reach < static_cast<Real>(first) ? Vec{} : outcome;
        held_[v] = Vec{};
      }
      for (int predictor = 0; predictor < sizes.predictors; ++predictor) {
        const bool is_held = predictor != selected && has_slopes(predictor);
        const Real slope = is_held ? lanes_of(chain_.slopes(stick, predictor))[row] : 0;
        const Real bump = chain_.bump(stick, effects, predictor);
        if (slope == 0 && bump == 0) continue;
        const Real centre = chain_.centre(stick, predictor);
        const Vec* x = visits_.x(predictor);
        for (int v = begin; v < end; ++v) held_[v] += slope * x[v] - bump * square(x[v] - centre);
      }
      if (sizes.sequences) {
        const Real* offset = stick.offset + (row == stick.own_row) * sizes.sequences;
        for (int v = begin; v < end; ++v) {
          const int* time = visits_.time(v);
          held_[v] += from_lanes([&](int i) { return offset[chain_.arrays.sequence[time[i]]]; });
        }
      }
    }
  }

  Vec stops(int row_vector) const { return stops_[row_vector]; }
  Vec passes(int row_vector) const { return passes_[row_vector]; }

  // Of each row's steps.
  Vec log_likelihood(int row_vector, const Pair& pair) const {
    if (are_alike_) {
      return stops_[row_vector] * probit::log_cdf(pair.alpha) +
             passes_[row_vector] * probit::log_cdf(-pair.alpha);
    }
    constexpr int kRun = 64;  // a sum of sums keeps its digits on a long series
    Vec totals[kLanes] = {};
    for_each_row(row_vector, pair, [&](int lane, int begin, int end, Real alpha, Real slope) {
      for (; begin < end; begin += kRun) {
        Vec total{};
        for (int v = begin; v < std::min(begin + kRun, end); ++v) {
          const Vec eta = held_[v] + alpha + slope * x_at(v);
          total += abs(outcome_[v]) * probit::log_cdf(outcome_[v] * eta);
        }
        totals[lane] += total;
      }
    });
    return sum_each(totals);
  }

  // The second-order expansion of that about `pair`.
  Quadratic expand(int row_vector, const Pair& pair) const {
    if (are_alike_) {
      const Term stop = term(splat(1), stops_[row_vector], Vec{}, pair.alpha);
      const Term pass = term(splat(-1), passes_[row_vector], Vec{}, pair.alpha);
      return {stop.linear + pass.linear, Vec{}, stop.precision + pass.precision, Vec{}, Vec{}};
    }
    Quadratic rows{};
    for_each_row(row_vector, pair, [&](int lane, int begin, int end, Real alpha, Real slope) {
      Quadratic total{};
      for (int v = begin; v < end; ++v) {
        const Vec x = x_at(v);
        const auto [linear, precision] =
            term(outcome_[v], abs(outcome_[v]), held_[v], alpha + slope * x);
        total.b0 += linear;
        total.b1 += linear * x;
        total.h00 += precision;
        total.h01 += precision * x;
        total.h11 += precision * x * x;
      }
      const auto put = [&](Vec& by_row, Vec terms) {
        by_row = lane_numbers() == static_cast<Real>(lane) ? sum_lanes(terms) : by_row;
      };
      put(rows.b0, total.b0);
      put(rows.h00, total.h00);
      if (!x_) return;
      put(rows.b1, total.b1);
      put(rows.h01, total.h01);
      put(rows.h11, total.h11);
    });
    return rows;
  }

  // Calls `visit(row, vector of sorted steps, outcome, η)`. It needs sequences with offsets, and
  // evidence with no slopes.
  template <class Visit>
  void for_each_step(const Stick& stick, Visit visit) const {
    for (int row = 0; row < chain_.num_rows; ++row) {
      for (int v = visits_.begin(row); v < ends_[row]; ++v) {
        visit(row, v, outcome_[v], held_[v] + lanes_of(stick.alpha)[row]);
      }
    }
  }

 private:
  struct Term {
    Vec linear, precision;
  };

  // Of count·log Φ(sign·(held + value)), as a quadratic in `value`.
  static INHMM_INLINE Term term(Vec sign, Vec count, Vec held, Vec value) {
    const Vec eta = sign * (held + value), slope = probit::log_cdf_slope(eta);
    const Vec precision = count * probit::log_cdf_curvature(eta, slope);
    return {count * sign * slope + precision * value, precision};
  }

  INHMM_INLINE Vec x_at(int vector) const { return x_ ? x_[vector] : Vec{}; }

  template <class Visit>
  INHMM_INLINE void for_each_row(int row_vector, const Pair& pair, Visit visit) const {
    const int first = row_vector * kLanes;
    for (int lane = 0; lane < std::min(kLanes, chain_.num_rows - first); ++lane) {
      if (ends_[first + lane] == 0) continue;
      visit(lane, visits_.begin(first + lane), ends_[first + lane], lanes_of(&pair.alpha)[lane],
            lanes_of(&pair.slope)[lane]);
    }
  }

  const Chain& chain_;
  const Visits& visits_;
  Vec *stops_, *passes_;  // by row
  int* ends_;             // of each row's vectors of steps, or 0 if it has none
  Vec *held_, *outcome_;  // by sorted step; an outcome is +1, -1, or 0 if the stick was not reached
  const Vec* x_ = nullptr;
  bool are_alike_ = false;  // η depends on the row alone, so counts will do
};

// log p(z | the sticks). `visits` must have been sorted.
inline double log_path(const Chain& chain, Evidence& evidence) {
  double total = 0;
  for (int label = 0, depth = chain.depth(); label < depth; ++label) {
    const Stick& stick = chain.sticks[label];
    evidence.gather(stick, label, chain.arrays.effects, kNoFocus);
    for (int v = 0; v < chain.row_vectors(); ++v) {
      total += sum(evidence.log_likelihood(v, {stick.alpha[v], Vec{}}));
    }
  }
  return total;
}

}  // namespace inhmm
