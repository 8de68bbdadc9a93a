// The forward and backward passes over the states of posterior draws, which read a fit.
// Twin: hmm/forward_backward.py. inhmm_jax/native/filter_call.py is the other side.
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>

#include "export.h"

namespace inhmm {

// Every table is dense, and leads with (time, draws).
struct Moves {
  int64_t time, draws, slots, rows, particles;
  const double* between;  // (slots + rows, slots + 1)
  const double* stay;     // (rows)
  const double* share;    // (draws, rows, particles), the same at every step

  int64_t states() const { return slots + rows * particles; }
};

namespace {

constexpr double kNearUnderflow = 1e-100;
constexpr double kImpossible = -std::numeric_limits<double>::infinity();

double sum(const double* values, int64_t count) {
  double total = 0;
#pragma omp simd reduction(+ : total)
  for (int64_t i = 0; i < count; ++i) total += values[i];
  return total;
}

double dot(const double* a, const double* b, int64_t count) {
  double total = 0;
#pragma omp simd reduction(+ : total)
  for (int64_t i = 0; i < count; ++i) total += a[i] * b[i];
  return total;
}

// The moves into one step of one draw.
struct Step {
  Step(const Moves& moves, int64_t cell)
      : slots(moves.slots),
        rows(moves.rows),
        particles(moves.particles),
        between(moves.between + cell * (slots + rows) * (slots + 1)),
        stay(moves.stay + cell * rows),
        share(moves.share + cell % moves.draws * rows * particles) {}

  void predict(const double* belief, double* predicted) const {
    std::fill_n(predicted, slots + 1, 0.0);
    for (int64_t j = 0; j < slots + rows; ++j) {
      const double source =
          j < slots ? belief[j] : sum(belief + slots + (j - slots) * particles, particles);
      for (int64_t k = 0; k <= slots; ++k) predicted[k] += source * between[j * (slots + 1) + k];
    }
    const double entering = predicted[slots];
    for (int64_t row = 0; row < rows; ++row) {
      for (int64_t i = row * particles; i < (row + 1) * particles; ++i) {
        predicted[slots + i] = belief[slots + i] * stay[row] + entering * share[i];
      }
    }
  }

  void pull_back(const double* ahead, double* later) const {
    const double entering = dot(ahead + slots, share, rows * particles);
    const auto from = [&](int64_t j) {
      const double* targets = between + j * (slots + 1);
      return dot(targets, ahead, slots) + targets[slots] * entering;
    };
    for (int64_t j = 0; j < slots; ++j) later[j] = from(j);
    for (int64_t row = 0; row < rows; ++row) {
      const double leaving = from(slots + row);
      for (int64_t i = slots + row * particles; i < slots + (row + 1) * particles; ++i) {
        later[i] = leaving + stay[row] * ahead[i];
      }
    }
  }

  int64_t slots, rows, particles;
  const double *between, *stay, *share;
};

// Bayes' rule. Returns the log evidence. The likelihoods of particles repeat after `width`.
double weigh(const Moves& moves, const double* predicted, const double* log_likelihood,
             int64_t width, double* filtered) {
  const int64_t states = moves.states(), period = width - moves.slots;
  const auto repeat = [&] {
    for (int64_t first = width; first < states; first += period) {
      std::copy_n(filtered + moves.slots, period, filtered + first);
    }
  };
  double top = *std::max_element(log_likelihood, log_likelihood + width);
  for (int64_t i = 0; i < width; ++i) filtered[i] = std::exp(log_likelihood[i] - top);
  repeat();
  for (int64_t i = 0; i < states; ++i) filtered[i] *= predicted[i];
  double total = sum(filtered, states);
  if (!(total >= kNearUnderflow)) {
    std::copy_n(log_likelihood, width, filtered);
    repeat();
    for (int64_t i = 0; i < states; ++i) filtered[i] += std::log(predicted[i]);
    top = *std::max_element(filtered, filtered + states);
    for (int64_t i = 0; i < states; ++i) {
      filtered[i] = top == kImpossible ? predicted[i] : std::exp(filtered[i] - top);
    }
    total = sum(filtered, states);
  }
  const double scale = 1 / total;
  for (int64_t i = 0; i < states; ++i) filtered[i] *= scale;
  return std::log(total) + top;
}

}  // namespace

INHMM_EXPORT void inhmm_forward(const Moves* moves, int64_t width, const double* belief,
                                const double* log_likelihood, double* predicted, double* filtered,
                                double* log_density) {
  const int64_t states = moves->states(), draws = moves->draws;
  for (int64_t cell = 0; cell < moves->time * draws; ++cell) {
    const double* before =
        cell < draws ? belief + cell * states : filtered + (cell - draws) * states;
    Step(*moves, cell).predict(before, predicted + cell * states);
    log_density[cell] = weigh(*moves, predicted + cell * states, log_likelihood + cell * width,
                              width, filtered + cell * states);
  }
}

// `later` is changed in place.
INHMM_EXPORT void inhmm_backward(const Moves* moves, const double* predicted,
                                 const double* filtered, double* later, double* factors,
                                 double* ahead) {
  const int64_t states = moves->states();
  for (int64_t cell = moves->time * moves->draws - 1; cell >= 0; --cell) {
    const int64_t first = cell * states;
    double* own = later + cell % moves->draws * states;
    std::copy_n(own, states, factors + first);
    for (int64_t i = 0; i < states; ++i) {
      const double before = std::max(predicted[first + i], std::numeric_limits<double>::min());
      ahead[first + i] = filtered[first + i] / before * own[i];
    }
    Step(*moves, cell).pull_back(ahead + first, own);
  }
}

}  // namespace inhmm
