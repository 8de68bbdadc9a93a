// Forward filtering and backward sampling. Twin: ffbs.py.
//
// With w_t(j, k) the probability of the move from j to k times the likelihood of k,
//   m_t(k) ∝ Σ_j m_{t-1}(j)·w_t(j, k)    and    P(z_{t-1} = j | z_t = k) ∝ m_{t-1}(j)·w_t(j, k).
// Each step draws a predecessor for every k on the way forward, so that no weight has to be kept.
// A vector's lanes are the states k.
//
// In probability space this is a rejection sampler. Every weight is raised to a level at which no
// message can underflow, and the path is accepted with the ratio of its true weight to its raised
// one. After a rejection the path is drawn in log space.
#pragma once

#include <algorithm>

#include "call.h"
#include "numerics/elementary.h"
#include "numerics/workspace.h"

namespace inhmm {

class Filter {
 public:
  Filter(Workspace& workspace, const Sizes& sizes)
      : message_(workspace.take<Vec>(num_vectors(sizes.slots))),
        next_(workspace.take<Vec>(num_vectors(sizes.slots))),
        mass_(workspace.take<Vec>(sizes.slots)),
        choices_(
            workspace.take<Choice>(static_cast<size_t>(sizes.time) * num_vectors(sizes.slots))) {}

  template <bool kLog>
  void start(int width) {
    width_ = width;
    vectors_ = num_vectors(width);
    std::fill_n(message_, vectors_, kLog ? Vec{} : splat(kUnit / static_cast<Real>(width)));
    scale_ = splat(1);
  }

  // `moves` has a vector for each origin and then the next kLanes states; lanes beyond the width
  // must have a `likelihood` of 0.
  INHMM_INLINE void step(int t, Real u, const Vec* moves, const Vec* likelihood) {
    const int width = width_;
    const Real* message = lanes_of(message_);
    Vec total{};
    for (int v = 0; v < vectors_; ++v, moves += width) {
      const Vec own = likelihood[v];
      Vec following{};
      for (int j = 0; j < width; ++j) {
        mass_[j] = following;  // of the origins before j
        following += at_least(moves[j] * own, splat(kLevel)) * message[j];
      }
      // A sum that is rounded cannot pass the whole, so an origin with no mass is never drawn.
      const Vec target = u * following;
      Vec origin{}, move = moves[0];
      for (int j = 1; j < width; ++j) {
        origin = mass_[j] <= target ? origin + 1 : origin;
        move = mass_[j] <= target ? moves[j] : move;
      }
      choices_[static_cast<size_t>(t) * vectors_ + v] = {origin, move * own};
      total += next_[v] = following * scale_;
    }
    // The next step applies this to its result, so that it need not wait for the division.
    scale_ = kUnit / sum_lanes(total);
    std::swap(message_, next_);
  }

  // The same, with logarithms for `moves` and `likelihood`.
  void step_in_log_space(int t, Real u, const Vec* moves, const Vec* likelihood) {
    const Real* message = lanes_of(message_);
    for (int v = 0; v < vectors_; ++v, moves += width_) {
      Vec highest = splat(-kInfinity), total{}, origin{};
      for (int j = 0; j < width_; ++j) highest = at_least(highest, moves[j] + message[j]);
      const Vec shift = highest > -kInfinity ? highest : Vec{};
      for (int j = 0; j < width_; ++j) {
        mass_[j] = total;
        total += exp(moves[j] + message[j] - shift);
      }
      for (int j = 1; j < width_; ++j) origin = mass_[j] <= u * total ? origin + 1 : origin;
      choices_[static_cast<size_t>(t) * vectors_ + v] = {origin, splat(1)};
      next_[v] = highest + log(total) + likelihood[v];
    }
    const Real highest = *std::max_element(lanes_of(next_), lanes_of(next_) + width_);
    for (int v = 0; v < vectors_; ++v) message_[v] = next_[v] - highest;
  }

  // Writes the states, and returns the probability of accepting them: NaN if there is no path.
  template <bool kLog>
  Real walk_back(int length, Real u, int32_t* states) {
    Real* mass = lanes_of(next_);
    Real total = 0, acceptance = 1;
    for (int k = 0; k < width_; ++k) {
      mass[k] = total += kLog ? std::exp(lanes_of(message_)[k]) : lanes_of(message_)[k];
    }
    if (std::isnan(total)) return total;
    int state = 0;
    while (state + 1 < width_ && mass[state] < u * total) ++state;
    for (int t = length - 1; t >= 0; --t) {
      states[t] = state;
      const unsigned at = static_cast<unsigned>(state);
      const Choice& choice = choices_[static_cast<size_t>(t) * vectors_ + at / kLanes];
      if (const Real weight = lanes_of(&choice.weight)[at % kLanes]; weight < kLevel) {
        acceptance *= weight / kLevel;
      }
      state = static_cast<int>(lanes_of(&choice.origin)[at % kLanes]);
    }
    return acceptance;
  }

 private:
  // For each state, the predecessor that was drawn and the true weight of that move.
  struct Choice {
    Vec origin, weight;
  };
  static constexpr Real kLevel =
      std::numeric_limits<Real>::min() / std::numeric_limits<Real>::epsilon() / 0.1_r;
  // Messages are in this unit, so that one at the level times a weight at the level is no lower.
  static constexpr Real kUnit = 1 / kLevel;

  Vec scale_{};
  Vec *message_, *next_, *mass_;
  Choice* choices_;
  int width_ = 0, vectors_ = 0;
};

}  // namespace inhmm
