// Uniforms that are a function of their address: the chain, the sweep, a purpose, a stick and an
// index. The generator is Philox 4x32-10 (Salmon et al., 2011). Twin: streams.py.
#pragma once

#include <array>

#include "numerics/vector.h"

namespace inhmm {

enum Purpose : uint32_t {
  kFreeLabels,
  kNewColumn,
  kNewBump,
  kNewOffset,
  kPath,
  kPathAcceptance,
  kPathInLogSpace,
  kSelection,
  kReflection,
  kSwapNoise,
  kSwapMirror,
  kEffect,
  kBeta,
  kCentre,
  kAcceptance,
  kLatent,
  kOffset,
  kOffsetShift,
  kOffsetScale,
  kOffsetStretch,
  kStickiness,
  kVariance,
};

class Stream {
 public:
  Stream(uint32_t key0, uint32_t key1, int sweep)
      : key_{key0, key1}, sweep_(static_cast<uint32_t>(sweep)) {}

  // An address has any number of uniforms, in groups of four. These are strictly between 0 and 1.
  std::array<Real, 4> uniforms(Purpose purpose, int stick = 0, int index = 0, int group = 0) const {
    std::array<Real, 4> found;
    const uint32_t indices[1] = {static_cast<uint32_t>(index)};
    const uint32_t groups[1] = {static_cast<uint32_t>(group)};
    generate(purpose, stick, indices, groups, found.data());
    return found;
  }

  // The same in every lane i, at the index `index_of(i)` and the group `group_of(i)`.
  template <class Index, class Group>
  std::array<Vec, 4> by_lane(Purpose purpose, int stick, Index index_of, Group group_of) const {
    std::array<Vec, 4> found;
    uint32_t indices[kLanes], groups[kLanes];
    for (int i = 0; i < kLanes; ++i) {
      indices[i] = static_cast<uint32_t>(index_of(i));
      groups[i] = static_cast<uint32_t>(group_of(i));
    }
    generate(purpose, stick, indices, groups, lanes_of(found.data()));
    return found;
  }

  // At consecutive indices, from `first` on.
  std::array<Vec, 4> from_index(Purpose purpose, int stick, int first, int group = 0) const {
    return by_lane(purpose, stick, [=](int i) { return first + i; }, [=](int) { return group; });
  }

 private:
  static constexpr uint32_t kLowBits = 128;  // marks the words that fill up a double

  template <int kCount>
  void generate(Purpose purpose, int stick, const uint32_t (&index)[kCount],
                const uint32_t (&group)[kCount], Real* found) const {
    const uint32_t place = purpose | static_cast<uint32_t>(stick) << 8;
    uint32_t high[4 * kCount];
    philox(place, index, group, high);
    if constexpr (kIsDouble) {
      uint32_t low[4 * kCount];
      philox(place | kLowBits, index, group, low);
      for (int i = 0; i < 4 * kCount; ++i) {
        found[i] = static_cast<Real>((high[i] * 0x1p20 + (low[i] >> 12) + 0.5) * 0x1p-52);
      }
    } else {
      for (int i = 0; i < 4 * kCount; ++i) {
        found[i] = (static_cast<Real>(static_cast<int32_t>(high[i] >> 9)) + 0.5_r) * 0x1p-23_r;
      }
    }
  }

  template <int kCount>
  void philox(uint32_t place, const uint32_t (&index)[kCount], const uint32_t (&group)[kCount],
              uint32_t* words) const {
    const uint32_t key0 = key_[0], key1 = key_[1], sweep = sweep_;
#if INHMM_VECTOR_BYTES
#pragma omp simd
#endif
    for (int i = 0; i < kCount; ++i) {
      uint32_t a = sweep, b = place, c = index[i], d = group[i];
      INHMM_UNROLL
      for (uint32_t round = 0; round < 10; ++round) {
        const uint32_t a_high = static_cast<uint32_t>(uint64_t{0xD2511F53} * a >> 32);
        const uint32_t c_high = static_cast<uint32_t>(uint64_t{0xCD9E8D57} * c >> 32);
        const uint32_t a_low = 0xD2511F53 * a, c_low = 0xCD9E8D57 * c;
        a = c_high ^ b ^ (key0 + round * 0x9E3779B9);
        c = a_high ^ d ^ (key1 + round * 0xBB67AE85);
        b = c_low;
        d = a_low;
      }
      words[i] = a;
      words[kCount + i] = b;
      words[2 * kCount + i] = c;
      words[3 * kCount + i] = d;
    }
  }

  uint32_t key_[2], sweep_;
};

}  // namespace inhmm
