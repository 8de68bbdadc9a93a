// Checking what XLA hands over, and copying sticks between its layout and the kernel's.
//
// Indices come from Python, and perhaps from a file. Once they have passed here, nothing that
// follows can read or write out of bounds.
#pragma once

#include "hmm/sticks.h"

namespace inhmm {

inline bool are_within(const int32_t* values, int count, int lowest, int end) {
  int outside = 0;
  for (int i = 0; i < count; ++i) outside |= (values[i] < lowest) | (values[i] >= end);
  return !outside;
}

inline bool are_distinct_labels(const int32_t* label, int count) {
  for (int slot = 0; slot < count; ++slot) {
    if (label[slot] != kNoLabel && std::count(label, label + slot, label[slot])) return false;
  }
  return true;
}

// Null, or what is wrong. It sets the chain's length and its prior.
inline const char* check_path(Chain& chain) {
  const Arrays<Real>& arrays = chain.arrays;
  const Sizes& sizes = chain.sizes;
  const void* padding = std::memchr(arrays.active, 0, sizes.time);
  chain.length =
      padding ? static_cast<int>(static_cast<const bool*>(padding) - arrays.active) : sizes.time;
  std::memcpy(&chain.prior, arrays.prior, sizeof chain.prior);
  if (chain.length == 0 || !arrays.starts[0]) return "the first step must start a sequence";
  if (*arrays.sweep < 0 || *arrays.sweep == INT32_MAX) return "the sweep's number is out of range";
  if (*arrays.last_stick < 0) return "the last stick is negative";
  if (!are_within(arrays.path, chain.length, 0, sizes.slots)) return "the path leaves the slots";
  if (!are_within(arrays.label, sizes.slots, kNoLabel, sizes.sticks) ||
      !are_distinct_labels(arrays.label, sizes.slots) || chain.depth() - 1 > *arrays.last_stick) {
    return "the labels are not distinct sticks";
  }
  for (int slot = 0; slot < sizes.slots; ++slot) {
    if (arrays.label[slot] != kNoLabel) continue;
    int visits = 0;
    for (int t = 0; t < chain.length; ++t) visits |= arrays.path[t] == slot;
    if (visits) return "the path visits a slot that has no label";
  }
  return nullptr;
}

inline const char* check_sticks(const Chain& chain, int depth) {
  const Arrays<Real>& arrays = chain.arrays;
  const Sizes& sizes = chain.sizes;
  if (depth > sizes.sticks) return "there are too few sticks";
  if (sizes.predictors &&
      !(1 <= chain.prior.grid_size && chain.prior.grid_size <= static_cast<Real>(sizes.grid))) {
    return "grid_size does not fit the grid";
  }
  if (!are_within(arrays.centre, depth * sizes.predictors, 0, sizes.grid)) {
    return "a centre is off the grid";
  }
  if (sizes.sequences && !are_within(arrays.sequence, chain.length, 0, sizes.sequences)) {
    return "a sequence has no offsets";
  }
  return nullptr;
}

inline const char* check_beam(const Chain& chain) {
  const Arrays<Real>& arrays = chain.arrays;
  const int slots = chain.sizes.slots, depth = *arrays.beam_depth;
  if (*arrays.beam_num_slots > slots) return "there are too few slots";
  if (depth >= chain.sizes.sticks) return "there are too few sticks";
  bool is_sound = depth > 0 && depth - 1 <= *arrays.last_stick &&
                  are_within(arrays.beam_label, slots, kNoLabel, depth) &&
                  are_distinct_labels(arrays.beam_label, slots) &&
                  are_within(arrays.beam_anchor, slots, -1, chain.length + 1);
  int open = 0;
  for (int slot = 0; slot < slots; ++slot) {
    is_sound &= arrays.label[slot] == kNoLabel || arrays.label[slot] == arrays.beam_label[slot];
    if (arrays.beam_label[slot] != kNoLabel) is_sound &= arrays.beam_slots[open++] == slot;
  }
  return is_sound && open == *arrays.beam_num_slots ? nullptr : "the beam is not of this path";
}

// Calls `visit(XLA's value, the kernel's)` for each real number of the stick, in the first `rows`.
template <class Visit>
void for_each_number(const Chain& chain, int label, int rows, Visit visit) {
  const Arrays<Real>& arrays = chain.arrays;
  const Sizes& sizes = chain.sizes;
  const size_t at = static_cast<size_t>(label), first_row = at * (sizes.slots + 1);
  Stick& stick = chain.sticks[label];
  visit(arrays.mean[at], stick.mean);
  for (int row = 0; row < rows; ++row)
    visit(arrays.alpha[first_row + row], lanes_of(stick.alpha)[row]);
  for (int p = 0; p < sizes.slopes; ++p) {
    visit(arrays.slope_mean[at * sizes.slopes + p], stick.slope_mean[p]);
    Real* own = lanes_of(chain.slopes(stick, p));
    for (int row = 0; row < rows; ++row)
      visit(arrays.slope[(first_row + row) * sizes.slopes + p], own[row]);
  }
  for (int i = 0; i < sizes.betas; ++i) visit(arrays.beta[at * sizes.betas + i], stick.beta[i]);
  for (int i = 0; i < 2 * sizes.sequences; ++i) {
    visit(arrays.offset[at * 2 * sizes.sequences + i], stick.offset[i]);
  }
}

inline void load_sticks(Chain& chain, int depth, int rows) {
  const int predictors = chain.sizes.predictors;
  for (int label = 0; label < depth; ++label) {
    for_each_number(chain, label, rows, [](Real& theirs, Real& ours) { ours = theirs; });
    std::copy_n(chain.arrays.centre + label * predictors, predictors, chain.sticks[label].centre);
  }
}

// Whether all that is in play is finite.
inline bool store_sticks(const Chain& chain, int depth) {
  const Arrays<Real>& arrays = chain.arrays;
  const int predictors = chain.sizes.predictors;
  int faults = !std::isfinite(*arrays.stickiness + *arrays.variance + *arrays.offset_scale);
  for (int i = 0; i < 3 * chain.sizes.slopes; ++i) faults |= !std::isfinite(arrays.effects[i]);
  for (int label = 0; label < depth; ++label) {
    for_each_number(chain, label, chain.num_rows, [&](Real& theirs, Real& ours) {
      theirs = ours;
      faults |= !std::isfinite(ours);
    });
    std::copy_n(chain.sticks[label].centre, predictors, arrays.centre + label * predictors);
  }
  return !faults;
}

}  // namespace inhmm
