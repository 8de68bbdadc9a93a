// Slices by state, which leave the next path finitely many labels. Twin: slices.py.
//
// Labels 0 to 3 are free, and so are two geometric ones beyond them. None of that looks at the
// path. Every other occupied state keeps the time of its first visit.
#pragma once

#include "hmm/sticks.h"

namespace inhmm {

inline void slice_by_state(const Chain& chain, const Stream& stream) {
  constexpr int kAlwaysFree = 4, kNumFree = kAlwaysFree + 2;
  constexpr Real kDecays[] = {0.5_r, 0.2_r};
  const Arrays<Real>& arrays = chain.arrays;
  const int num_slots = chain.sizes.slots;
  int32_t *const label = arrays.beam_label, *const end = label + num_slots;

  const auto u = stream.uniforms(kFreeLabels);
  int free[kNumFree];
  for (int i = 0; i < kNumFree; ++i) {
    const int deep = i - kAlwaysFree;
    free[i] = deep < 0
                  ? i
                  : kAlwaysFree + static_cast<int>(std::log(u[deep]) / std::log1p(-kDecays[deep]));
    free[i] = std::min(free[i], *arrays.last_stick);
  }

  std::copy_n(arrays.label, num_slots, label);
  int needed = num_slots - static_cast<int>(std::count(label, end, kNoLabel));
  for (const int* one = free; one != free + kNumFree; ++one) {
    if (std::count(std::as_const(free), one, *one) || std::count(label, end, *one)) continue;
    ++needed;
    if (int32_t* empty = std::find(label, end, kNoLabel); empty != end) *empty = *one;
  }
  *arrays.beam_num_slots = needed;
  *arrays.beam_depth = std::max(chain.depth(), *std::max_element(free, free + kNumFree) + 1);

  int32_t* next = arrays.beam_slots;
  for (const bool is_open : {true, false}) {
    for (int slot = 0; slot < num_slots; ++slot) {
      if ((label[slot] != kNoLabel) == is_open) *next++ = slot;
    }
  }
  for (int slot = 0; slot < num_slots; ++slot) {
    const int own = arrays.label[slot];
    const bool is_anchored = own != kNoLabel && !std::count(free, free + kNumFree, own);
    const int32_t* path = arrays.path;
    arrays.beam_anchor[slot] =
        is_anchored ? static_cast<int>(std::find(path, path + chain.length, slot) - path) : -1;
  }
}

}  // namespace inhmm
