// The hidden process of one chain, laid out for vectors. Twins: sticks.py and prior.py.
//
// From origin j, stick k stops the chain with probability Φ(η), where
//   η = α_jk + s_jk·x - Σ_p b_p·β_kp·(x_p - x*_kp)² + the sequence's offset.
// Row 0 of α starts a sequence, and row s + 1 leaves slot s. A vector's lanes are rows.
#pragma once

#include <algorithm>

#include "call.h"
#include "numerics/variates.h"
#include "numerics/workspace.h"

namespace inhmm {

// PriorNumbers, in its order.
struct Prior {
  Real alpha_mean, alpha_mean_scale, stickiness_mean, stickiness_scale, alpha_scale;
  Real alpha_variance_concentration, alpha_variance_rate, beta_mean, beta_scale, grid_size;
  Real slope_scale, distance_is_mean, offset_variance_rate;
};
static_assert(sizeof(Prior) == kNumPriorNumbers * sizeof(Real));

enum EffectKind { kShared, kByOrigin, kBump };
constexpr int kNoRow = -1;
constexpr int kSharedEntry = -1;  // the index at which a stream has the noise of μ and g

// Of α and of a slope.
struct Pair {
  Vec alpha, slope;
};

// The steps that a stick sees, by the labels that they had when they were sorted: those that went
// to `first` or deeper, but not to `skipped`. Those that went to `stop` stopped at it.
struct Outcomes {
  int first, stop, skipped;
};

struct Stick {
  Vec* alpha;  // by row
  Vec* slope;  // by predictor, then by row
  Real* slope_mean;
  Real* beta;    // before the factor b
  Real* offset;  // for entering each sequence, and then for staying
  int32_t* centre;
  Real mean;
  int own_row;  // which leaves this stick's own state, and so gains κ
  Outcomes outcomes;
  // The column's standard scores in its Laplace approximation, and its weight: see laplace.h.
  Pair* noise;
  Pair shared_noise;
  double log_weight;
};

// Room for one Stick for each label.
class StickStore {
 public:
  StickStore(Workspace& workspace, const Sizes& sizes)
      : sizes_(sizes),
        row_vectors_(num_vectors(sizes.slots + 1)),
        size_(row_vectors_ * (3 + sizes.slopes) +
              num_vectors(sizes.slopes + sizes.betas + 2 * sizes.sequences)),
        sticks_(workspace.take<Stick>(sizes.sticks)),
        numbers_(workspace.take<Vec>(size_ * sizes.sticks)),
        centres_(workspace.take<int32_t>(static_cast<size_t>(sizes.predictors) * sizes.sticks)) {}

  Stick& operator[](int label) const { return sticks_[label]; }

  // Lays out the first `depth` sticks, with every number 0.
  void clear(int depth) {
    std::fill_n(numbers_, size_ * depth, Vec{});
    for (int label = 0; label < depth; ++label) {
      Stick& stick = sticks_[label] = Stick{};
      stick.alpha = numbers_ + size_ * label;
      stick.slope = stick.alpha + row_vectors_;
      stick.noise = reinterpret_cast<Pair*>(stick.slope + row_vectors_ * sizes_.slopes);
      stick.slope_mean = reinterpret_cast<Real*>(stick.noise + row_vectors_);
      stick.beta = stick.slope_mean + sizes_.slopes;
      stick.offset = stick.beta + sizes_.betas;
      stick.centre = centres_ + static_cast<size_t>(sizes_.predictors) * label;
    }
  }

  Stick& assign(int label, const Stick& from) {
    Stick& to = sticks_[label];
    std::copy_n(from.alpha, size_, to.alpha);
    std::copy_n(from.centre, sizes_.predictors, to.centre);
    to.mean = from.mean;
    to.own_row = from.own_row;
    to.outcomes = from.outcomes;
    to.shared_noise = from.shared_noise;
    to.log_weight = from.log_weight;
    return to;
  }

 private:
  Sizes sizes_;
  int row_vectors_;
  size_t size_;  // of a stick, in vectors
  Stick* sticks_;
  Vec* numbers_;
  int32_t* centres_;
};

// Of moves, the numbers accepted and tried.
struct Count {
  Real accepted, tried;

  void add(bool is_accepted) {
    accepted += is_accepted;
    tried += 1;
  }
};

struct Chain {
  Sizes sizes;
  Arrays<Real> arrays;  // of these, only the sticks have a working copy
  StickStore sticks;
  Prior prior{};
  int length = 0;    // without padding
  int num_rows = 0;  // up to the last that is in play

  Chain(Workspace& workspace, const Sizes& given_sizes, const Arrays<Real>& given_arrays)
      : sizes(given_sizes), arrays(given_arrays), sticks(workspace, given_sizes) {}

  Stream stream(int sweeps_ahead = 0) const {
    return {arrays.key[0], arrays.key[1], *arrays.sweep + sweeps_ahead};
  }
  int row_vectors() const { return num_vectors(num_rows); }
  int grid_size() const { return static_cast<int>(prior.grid_size); }
  bool learns_effects() const { return sizes.slopes > 0; }
  int depth() const { return *std::max_element(arrays.label, arrays.label + sizes.slots) + 1; }
  int row_at(int t) const { return arrays.starts[t] ? 0 : arrays.path[t - 1] + 1; }
  const Real* x(int predictor) const {
    return arrays.x + static_cast<size_t>(predictor) * sizes.time;
  }
  Vec* slopes(const Stick& stick, int predictor) const {
    return stick.slope + predictor * num_vectors(sizes.slots + 1);
  }
  Real centre(const Stick& stick, int predictor) const {
    return arrays.grid[predictor * sizes.grid + stick.centre[predictor]];
  }
  // b_p·β_kp, under these effects.
  Real bump(const Stick& stick, const Real* effects, int predictor) const {
    const Real beta = stick.beta[sizes.betas > 1 ? predictor : 0];
    return learns_effects() ? beta * effects[kBump * sizes.slopes + predictor] : beta;
  }
  // κ in the stick's own row, and 0 in the others.
  Vec bonus(const Stick& stick, int row_vector) const {
    const Real own_lane = static_cast<Real>(stick.own_row - row_vector * kLanes);
    return lane_numbers() == own_lane ? splat(*arrays.stickiness) : Vec{};
  }

  // After a change of the labels of the slots.
  void find_rows(int depth) {
    for (int label = 0; label < depth; ++label) sticks[label].own_row = kNoRow;
    for (int slot = 0; slot < sizes.slots; ++slot) {
      if (arrays.label[slot] == kNoLabel) continue;
      sticks[arrays.label[slot]].own_row = slot + 1;
      num_rows = slot + 2;
    }
  }
};

// The β of a new stick: 0 with probability ¼ if effects are learned, and else a positive normal.
inline Real prior_beta(Real u, const Chain& chain) {
  const Real chance = chain.learns_effects() ? 0.75_r : 1, scale = chain.prior.beta_scale;
  if (u >= chance) return 0;
  const Vec mean = splat(chain.prior.beta_mean / scale);
  return scale * first_lane(variates::positive_normal(splat(u / chance), mean));
}

}  // namespace inhmm
