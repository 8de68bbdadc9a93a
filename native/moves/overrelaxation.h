// Overrelaxation of each column within its Laplace approximation (Adler, 1981). Twin:
// overrelaxation.py.
//
// Noise e goes to √(1 - ρ²)·N(0, 1) - ρ·e, which keeps the approximation, so the move is accepted
// with the ratio of weights. ρ is 0.96 for an entry that the data decide, and 0 for one at its
// prior. First the shared pair moves, with the rows' noise held; then each row alone. Under a wide
// prior, loose rows take two random-walk steps in between.
//
// Every ninth sweep proposes e from a logistic distribution q instead, whose tails are heavier than
// the target's. The ratio of weights is then multiplied by N(e')·q(e) / (N(e)·q(e')).
#pragma once

#include "moves/laplace.h"

namespace inhmm {

class Reflector {
 public:
  Reflector(Workspace& workspace, const Sizes& sizes)
      : column_(workspace, sizes), proposed_(workspace, sizes) {}

  // Gives every stick in use its noise and its weight, which the later moves need.
  void reflect_columns(Chain& chain, Laplace& laplace, Count& shared_count, Count& row_count) {
    for (int label = 0, depth = chain.depth(); label < depth; ++label) {
      Stick& stick = chain.sticks[label];
      laplace.approximate(stick, label, chain.arrays.effects);
      find_noise(chain, laplace, label);
      laplace.weigh(stick, stick.shared_noise, column_);
      const bool has_moved = move_shared_pair(chain, laplace, label);
      const Real tried = row_count.tried;
      for (int v = 0; v < chain.row_vectors(); ++v) move_rows(chain, laplace, label, v, row_count);
      if (row_count.tried > tried) shared_count.add(has_moved);
      laplace.store(column_, stick);
    }
  }

 private:
  static constexpr int kWalks = 2, kAfreshEvery = 9;
  static constexpr Real kStrength = 0.96_r, kWide = 1.5_r, kLoose = 0.25_r;
  static constexpr Real kLogisticScale = 0.6_r;

  struct Leap {
    Pair noise;
    Vec log_ratio;  // besides that of the weights
  };

  // `narrowing` is the prior's standard deviation over the approximation's.
  static Vec reflect(Vec noise, Vec narrowing, Vec u) {
    const Vec strength = kStrength * sqrt(at_least(1 - 1 / square(narrowing), Vec{}));
    return sqrt(1 - square(strength)) * variates::normal(u) - strength * noise;
  }

  void find_noise(const Chain& chain, const Laplace& laplace, int label) {
    Stick& stick = chain.sticks[label];
    const Stream stream = chain.stream();
    const bool has_slopes = chain.learns_effects();
    const Pair shared = {splat(stick.mean),
                         splat(has_slopes ? stick.slope_mean[laplace.selected] : 0)};
    // Without slopes, their noise never reaches a value.
    const auto fresh_shared = [&](int i) {
      if (i == 1 && !has_slopes) return Vec{};
      return variates::normal(splat(stream.uniforms(kReflection, label, kSharedEntry)[i]));
    };
    stick.shared_noise =
        laplace.shared.noise_of(shared, laplace.shared_mean(), laplace.shared_scale, fresh_shared);
    for (int v = 0; v < chain.row_vectors(); ++v) {
      const Pair rows = {stick.alpha[v],
                         has_slopes ? chain.slopes(stick, laplace.selected)[v] : Vec{}};
      const auto fresh = [&](int i) {
        if (i == 1 && !has_slopes) return Vec{};
        return variates::normal(stream.from_index(kReflection, label, v * kLanes)[i]);
      };
      const Pair mean = laplace.row_mean(stick, v, shared);
      stick.noise[v] = laplace.rows[v].noise_of(rows, mean, laplace.row_scale, fresh);
    }
  }

  static Vec log_normal_over_logistic(Vec noise) {
    const Vec size = abs(noise) * (1 / kLogisticScale);
    return size + 2 * log(1 + exp(-size)) - 0.5_r * square(noise);
  }

  static Leap leap(const Chain& chain, const Pair& noise, const Level& level, Scales scale, Vec u0,
                   Vec u1) {
    if (*chain.arrays.sweep % kAfreshEvery != kAfreshEvery - 1) {
      return {{reflect(noise.alpha, level.l00, u0),
               chain.learns_effects() ? reflect(noise.slope, level.l11, u1) : Vec{}},
              Vec{}};
    }
    Vec log_ratio{};
    const auto independent = [&](Vec from, Real prior_scale, Vec u) {
      if (!(prior_scale > 0)) return from;
      const Vec to = kLogisticScale * log(u / (1 - u));
      log_ratio += log_normal_over_logistic(to) - log_normal_over_logistic(from);
      return to;
    };
    const Pair moved = {independent(noise.alpha, scale.alpha, u0),
                        independent(noise.slope, scale.slope, u1)};
    return {moved, log_ratio};
  }

  bool move_shared_pair(const Chain& chain, const Laplace& laplace, int label) {
    Stick& stick = chain.sticks[label];
    const auto u = chain.stream().uniforms(kReflection, label, kSharedEntry, 1);
    const auto [noise, tails] = leap(chain, stick.shared_noise, laplace.shared,
                                     laplace.shared_scale, splat(u[0]), splat(u[1]));
    if (laplace.shared_scale.alpha > 0 || laplace.shared_scale.slope > 0) {
      laplace.weigh(stick, noise, proposed_);
      Vec change{};
      for (int v = 0; v < chain.row_vectors(); ++v) {
        change += proposed_.row_weights[v] - column_.row_weights[v];
      }
      const Real log_ratio =
          sum(change) + first_lane(proposed_.shared_weight - column_.shared_weight + tails);
      if (!(log_ratio > std::log(u[2]))) return false;
      std::swap(column_, proposed_);
    }
    stick.shared_noise = noise;
    return true;
  }

  void move_rows(const Chain& chain, const Laplace& laplace, int label, int v, Count& count) {
    const Stick& stick = chain.sticks[label];
    const Level& level = laplace.rows[v];
    const Scales scale = laplace.row_scale;
    const Real widest = std::max(scale.alpha, scale.slope);
    const int last = 2 + (widest * widest > kWide ? kWalks : 0);
    Pair &noise = stick.noise[v], &pair = column_.rows[v];
    Vec& weight = column_.row_weights[v];
    const auto walk = [](Vec from, Vec narrowing, Real prior_scale, Vec u) {
      if (!(prior_scale * prior_scale > kWide)) return from;
      return prior_scale > kLoose * narrowing ? from + (4 * u - 2) * narrowing : from;
    };
    for (int stage = 2; stage <= last; ++stage) {
      const auto u = chain.stream().from_index(kReflection, label, v * kLanes, stage);
      const auto [moved, tails] = stage == last
                                      ? leap(chain, noise, level, scale, u[0], u[1])
                                      : Leap{{walk(noise.alpha, level.l00, scale.alpha, u[0]),
                                              walk(noise.slope, level.l11, scale.slope, u[1])},
                                             Vec{}};
      const auto [new_pair, new_weight] = laplace.weigh_rows(stick, v, column_.shared, moved);
      Vec margin = new_weight - weight + tails - log(u[2]);
      if (stage == last) {
        const Vec is_informed = level.likelihood.h00 > 0 ? splat(1) : Vec{};
        count.accepted += sum(margin > 0 ? is_informed : Vec{});
        count.tried += sum(is_informed);
      } else {  // a walk is symmetric, and does not keep the approximation
        margin += 0.5_r * ((square(noise.alpha) - square(moved.alpha)) +
                           (square(noise.slope) - square(moved.slope)));
      }
      noise = {margin > 0 ? moved.alpha : noise.alpha, margin > 0 ? moved.slope : noise.slope};
      pair = {margin > 0 ? new_pair.alpha : pair.alpha, margin > 0 ? new_pair.slope : pair.slope};
      weight = margin > 0 ? new_weight : weight;
    }
  }

  Column column_, proposed_;
};

}  // namespace inhmm
