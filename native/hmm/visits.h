// A path, as the sticks see it.
//
// Steps are sorted by origin, and then by the label of their destination, deepest first. The steps
// that reach a stick from an origin are then one run, at the start of that origin's.
#pragma once

#include "hmm/sticks.h"

namespace inhmm {

class Visits {
 public:
  Visits(Workspace& workspace, const Sizes& sizes)
      : max_rows_(sizes.slots + 1),
        capacity_(num_vectors(sizes.time) + max_rows_),
        counts_(workspace.take<int>(static_cast<size_t>(max_rows_) * max_rows_)),
        cursors_(workspace.take<int>(static_cast<size_t>(max_rows_) * max_rows_)),
        deepest_(workspace.take<Vec>(num_vectors(max_rows_))),
        reaching_(workspace.take<int>(static_cast<size_t>(sizes.sticks + 2) * max_rows_)),
        begin_(workspace.take<int>(max_rows_)),
        time_(workspace.take<int>(capacity_ * kLanes)),
        reach_(workspace.take<Vec>(capacity_)),
        x_(workspace.take<Vec>(capacity_ * sizes.predictors)) {}

  // The moves from each row to each slot.
  void count(const Chain& chain) {
    std::fill_n(counts_, chain.num_rows * max_rows_, 0);
    for (int t = 0; t < chain.length; ++t) ++counts_[cell(chain.row_at(t), chain.arrays.path[t])];
    find_deepest(chain);
  }

  // After a count, or a change of labels.
  void find_deepest(const Chain& chain) {
    std::fill_n(deepest_, num_vectors(max_rows_), splat(kNoLabel));
    for (int row = 0; row < chain.num_rows; ++row) {
      int deepest = kNoLabel;
      for (int slot = 0; slot + 1 < chain.num_rows; ++slot) {
        deepest = std::max(deepest, counts_[cell(row, slot)] ? chain.arrays.label[slot] : kNoLabel);
      }
      lanes_of(deepest_)[row] = static_cast<Real>(deepest);
    }
  }

  // After a count. It also tells each stick in use, and the next, which steps it sees.
  void sort(Chain& chain) {
    const int depth = chain.depth(), rows = chain.num_rows;
    std::fill_n(reaching_ + depth * max_rows_, 2 * max_rows_, 0);
    for (int label = depth - 1; label >= 0; --label) {
      const int slot = chain.sticks[label].own_row - 1;
      for (int row = 0; row < rows; ++row) {
        const int stops = slot < 0 ? 0 : counts_[cell(row, slot)];
        reaching_[label * max_rows_ + row] = reaching(label + 1, row) + stops;
      }
    }
    for (int label = 0; label <= depth; ++label) {
      chain.sticks[label].outcomes = {label, label, kNoLabel};
    }
    if (chain.sizes.predictors || chain.sizes.sequences) place_steps(chain);
  }

  // The path's probability depends on α_jk if k is at most this, for row j.
  Vec deepest(int row_vector) const { return deepest_[row_vector]; }
  bool reaches(int label, int row) const {
    return lanes_of(deepest_)[row] >= static_cast<Real>(label);
  }
  // The number of steps from the row that reach the label.
  int reaching(int label, int row) const { return reaching_[label * max_rows_ + row]; }
  int ending_at(int label, int row) const {
    return label == kNoLabel ? 0 : reaching(label, row) - reaching(label + 1, row);
  }

  // The sorted steps, by vector. Those of a row are padded with steps that reach no stick.
  size_t capacity() const { return capacity_; }
  int begin(int row) const { return begin_[row]; }
  const int* time(int vector) const { return time_ + vector * kLanes; }
  const Vec* reach() const { return reach_; }
  const Vec* x(int predictor) const { return x_ + capacity_ * predictor; }

 private:
  int cell(int row, int slot) const { return row * max_rows_ + slot; }

  void place_steps(const Chain& chain) {
    int end = 0;
    for (int row = 0; row < chain.num_rows; ++row) {
      begin_[row] = end;
      if (reaching(0, row) == 0) continue;
      end += num_vectors(reaching(0, row));
      std::fill_n(time_ + (end - 1) * kLanes, kLanes, 0);
      reach_[end - 1] = splat(kNoLabel);
      for (int slot = 0; slot + 1 < chain.num_rows; ++slot) {
        if (counts_[cell(row, slot)] == 0) continue;
        const int label = chain.arrays.label[slot];
        const int first = cursors_[cell(row, slot)] =
            begin_[row] * kLanes + reaching(label + 1, row);
        std::fill_n(lanes_of(reach_) + first, counts_[cell(row, slot)], static_cast<Real>(label));
      }
    }
    for (int t = 0; t < chain.length; ++t) {
      time_[cursors_[cell(chain.row_at(t), chain.arrays.path[t])]++] = t;
    }
    for (int predictor = 0; predictor < chain.sizes.predictors; ++predictor) {
      Real* sorted = lanes_of(x_ + capacity_ * predictor);
      const Real* x = chain.x(predictor);
      for (int i = 0; i < end * kLanes; ++i) sorted[i] = x[time_[i]];
    }
  }

  int max_rows_;
  size_t capacity_;
  int *counts_, *cursors_;
  Vec* deepest_;
  int *reaching_, *begin_, *time_;
  Vec *reach_, *x_;
};

}  // namespace inhmm
