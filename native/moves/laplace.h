// The Laplace approximation q to a stick's column, and the column's weight. Twin: laplace.py.
//
// A column is α with the slopes of one selected predictor. It is q's location plus q's scale
// times standard normal noise, and its weight is likelihood × prior / q. A move that changes what a
// stick sees keeps the noise, places the column by the new q, and is accepted with the ratio of new
// weight to old. q never looks at the column itself, so a weight stays valid from move to move.
#pragma once

#include <tuple>

#include "moves/evidence.h"

namespace inhmm {

// A column's values, and the log weight of each of its pairs.
struct Column {
  Pair* rows;
  Vec* row_weights;
  Pair shared{};
  Vec shared_weight{};

  Column(Workspace& workspace, const Sizes& sizes)
      : rows(workspace.take<Pair>(num_vectors(sizes.slots + 1))),
        row_weights(workspace.take<Vec>(num_vectors(sizes.slots + 1))) {}
};

class Laplace {
 public:
  int selected = 0;
  Scales shared_scale{}, row_scale{};
  Level shared{};
  Level* rows;

  Laplace(Workspace& workspace, const Chain& chain, Evidence& evidence)
      : rows(workspace.take<Level>(num_vectors(chain.sizes.slots + 1))),
        chain_(chain),
        evidence_(evidence),
        column_(workspace, chain.sizes) {}

  // By Newton's method, until a step is shorter than two standard deviations.
  void approximate(const Stick& stick, int label, const Real* effects) {
    constexpr int kMaxSteps = 10;
    constexpr Real kConverged = 4;
    const int vectors = chain_.row_vectors(), slopes = chain_.sizes.slopes;
    shared_scale = {chain_.prior.alpha_mean_scale,
                    slopes ? effects[kShared * slopes + selected] : 0};
    row_scale = {std::sqrt(*chain_.arrays.variance),
                 slopes ? effects[kByOrigin * slopes + selected] : 0};
    evidence_.gather(stick, label, effects, slopes ? selected : kNoFocus);
    Pair* mode = column_.rows;
    for (int v = 0; v < vectors; ++v) mode[v] = {first_guess(stick, v), Vec{}};

    for (int step = 0; step < kMaxSteps; ++step) {
      Quadratic total{};
      for (int v = 0; v < vectors; ++v) {
        rows[v].likelihood = evidence_.expand(v, mode[v]);
        rows[v].integrate(row_scale);
        const auto [b0, b1, h00, h01, h11] = rows[v].marginal;
        const Vec bonus = chain_.bonus(stick, v);
        total = {total.b0 + (b0 - h00 * bonus), total.b1 + (b1 - h01 * bonus), total.h00 + h00,
                 total.h01 + h01, total.h11 + h11};
      }
      shared.likelihood = {sum_lanes(total.b0), sum_lanes(total.b1), sum_lanes(total.h00),
                           sum_lanes(total.h01), sum_lanes(total.h11)};
      shared.integrate(shared_scale);
      const Pair middle = shared.most_likely(shared_mean(), shared_scale);
      Vec length{};
      for (int v = 0; v < vectors; ++v) {
        const Pair moved = rows[v].most_likely(row_mean(stick, v, middle), row_scale);
        const Vec a = moved.alpha - mode[v].alpha, s = moved.slope - mode[v].slope;
        const Quadratic& q = rows[v].likelihood;
        length += q.h00 * a * a + 2 * q.h01 * a * s + q.h11 * s * s;
        mode[v] = moved;
      }
      if (sum(length) < kConverged) break;
    }
    shared.factorise(shared_scale);
    for (int v = 0; v < vectors; ++v) rows[v].factorise(row_scale);
  }

  Pair shared_mean() const { return {splat(chain_.prior.alpha_mean), Vec{}}; }
  Pair row_mean(const Stick& stick, int row_vector, const Pair& shared_pair) const {
    return {shared_pair.alpha + chain_.bonus(stick, row_vector), shared_pair.slope};
  }

  // Rows at this noise about this shared pair, and their log weights.
  std::pair<Pair, Vec> weigh_rows(const Stick& stick, int row_vector, const Pair& shared_pair,
                                  const Pair& noise) const {
    const Pair mean = row_mean(stick, row_vector, shared_pair);
    const auto [pair, log_ratio] = rows[row_vector].place(noise, mean, row_scale);
    return {pair, log_ratio + evidence_.log_likelihood(row_vector, pair)};
  }

  // The whole column, at the stick's noise for the rows and this for the shared pair.
  void weigh(const Stick& stick, const Pair& shared_noise, Column& column) const {
    std::tie(column.shared, column.shared_weight) =
        shared.place(shared_noise, shared_mean(), shared_scale);
    for (int v = 0; v < chain_.row_vectors(); ++v) {
      std::tie(column.rows[v], column.row_weights[v]) =
          weigh_rows(stick, v, column.shared, stick.noise[v]);
    }
  }

  void store(const Column& column, Stick& stick) const {
    stick.mean = first_lane(column.shared.alpha);
    if (chain_.learns_effects()) stick.slope_mean[selected] = first_lane(column.shared.slope);
    Vec weights{};
    for (int v = 0; v < chain_.row_vectors(); ++v) {
      stick.alpha[v] = column.rows[v].alpha;
      if (chain_.learns_effects()) chain_.slopes(stick, selected)[v] = column.rows[v].slope;
      weights += column.row_weights[v];
    }
    stick.log_weight = double{sum(weights)} + first_lane(column.shared_weight);
  }

  // Places the column of a proposed stick by its noise, and returns its log weight.
  double place(Stick& stick, int label, const Real* effects) {
    approximate(stick, label, effects);
    weigh(stick, stick.shared_noise, column_);
    store(column_, stick);
    return stick.log_weight;
  }

 private:
  // Pólya's approximate probit of a row's share of stops, with two more steps that follow the
  // prior.
  Vec first_guess(const Stick& stick, int row_vector) const {
    const Vec mean = chain_.prior.alpha_mean + chain_.bonus(stick, row_vector);
    const probit::Split expected =
        probit::cdf_and_complement(at_most(at_least(mean, splat(-4)), splat(4)));
    const Vec stops = evidence_.stops(row_vector) + 2 * expected.stop;
    const Vec passes = evidence_.passes(row_vector) + 2 * expected.pass;
    const Vec balance = 4 * stops * passes / square(stops + passes);
    const Vec size = sqrt(at_least(-1.57079632679489661923_r * log(balance), Vec{}));
    return stops < passes ? -size : size;
  }

  const Chain& chain_;
  Evidence& evidence_;
  Column column_;
};

// The moves that propose sticks, as the streams number them.
enum Proposer { kSwapProposer, kEffectProposer, kBumpProposer };

inline bool is_accepted(const Chain& chain, Proposer proposer, int label, double log_ratio) {
  return log_ratio > std::log(chain.stream().uniforms(kAcceptance, label, proposer)[0]);
}

}  // namespace inhmm
