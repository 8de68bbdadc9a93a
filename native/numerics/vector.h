// Real numbers, several at a time. With INHMM_VECTOR_BYTES of 0 this is plain C++ at width 1;
// otherwise it uses the vector types of GCC and Clang, which serve any processor.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

#if defined(__GNUC__)
#define INHMM_INLINE inline __attribute__((always_inline))
#define INHMM_UNROLL _Pragma("GCC unroll 32")
#else
#define INHMM_INLINE inline
#define INHMM_UNROLL
#endif

namespace inhmm {

using Real = INHMM_REAL;
constexpr bool kIsDouble = sizeof(Real) == 8;
using Bits = std::conditional_t<kIsDouble, uint64_t, uint32_t>;
constexpr Real kInfinity = std::numeric_limits<Real>::infinity();
constexpr Real operator""_r(long double value) { return static_cast<Real>(value); }

#if INHMM_VECTOR_BYTES
typedef Real Vec __attribute__((vector_size(INHMM_VECTOR_BYTES)));
typedef Bits VecBits __attribute__((vector_size(INHMM_VECTOR_BYTES)));
#else
using Vec = Real;
using VecBits = Bits;
#endif
constexpr int kLanes = sizeof(Vec) / sizeof(Real);

constexpr int num_vectors(int count) { return (count + kLanes - 1) / kLanes; }

template <class To, class From>
INHMM_INLINE To bit_cast(const From& from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

INHMM_INLINE Vec splat(Real value) { return value - Vec{}; }

// The lanes of an array of vectors, end to end.
INHMM_INLINE Real* lanes_of(Vec* vectors) { return reinterpret_cast<Real*>(vectors); }
INHMM_INLINE const Real* lanes_of(const Vec* vectors) {
  return reinterpret_cast<const Real*>(vectors);
}
INHMM_INLINE Real first_lane(Vec value) { return lanes_of(&value)[0]; }

// The vector whose lane i is `value_of(i)`.
template <class Function>
INHMM_INLINE Vec from_lanes(Function value_of) {
  Vec value{};
  for (int i = 0; i < kLanes; ++i) lanes_of(&value)[i] = static_cast<Real>(value_of(i));
  return value;
}

INHMM_INLINE Vec lane_numbers() {
  return from_lanes([](int i) { return i; });
}

// Reads no more than `available` values. Lanes beyond them are 0.
INHMM_INLINE Vec load(const Real* values, int available) {
  Vec value{};
  if (available >= kLanes) {
    std::memcpy(&value, values, sizeof value);
  } else {
    for (int i = 0; i < available; ++i) lanes_of(&value)[i] = values[i];
  }
  return value;
}

INHMM_INLINE Vec abs(Vec x) { return bit_cast<Vec>(bit_cast<VecBits>(x) & (~Bits{0} >> 1)); }
INHMM_INLINE Vec square(Vec x) { return x * x; }
// A NaN in x is passed on.
INHMM_INLINE Vec at_least(Vec x, Vec bound) { return x < bound ? bound : x; }
INHMM_INLINE Vec at_most(Vec x, Vec bound) { return x > bound ? bound : x; }

INHMM_INLINE Vec sqrt(Vec x) {
  Vec root{};
#if INHMM_VECTOR_BYTES
#pragma omp simd
#endif
  for (int i = 0; i < kLanes; ++i) lanes_of(&root)[i] = std::sqrt(lanes_of(&x)[i]);
  return root;
}

template <int kFirst, int... kLane>
INHMM_INLINE Vec interleave(Vec a, [[maybe_unused]] Vec b, std::integer_sequence<int, kLane...>) {
#if !INHMM_VECTOR_BYTES
  return a;
#elif defined(__clang__)
  return __builtin_shufflevector(a, b, (kFirst + kLane / 2 + kLane % 2 * kLanes)...);
#else
  return __builtin_shuffle(a, b, VecBits{(kFirst + kLane / 2 + kLane % 2 * kLanes)...});
#endif
}

// a0 b0 a1 b1 ..., from the lower halves or from the upper ones.
INHMM_INLINE Vec interleave_lower(Vec a, Vec b) {
  return interleave<0>(a, b, std::make_integer_sequence<int, kLanes>{});
}
INHMM_INLINE Vec interleave_upper(Vec a, Vec b) {
  return interleave<kLanes / 2>(a, b, std::make_integer_sequence<int, kLanes>{});
}

// Lane i of the result is lane i ^ kDistance.
template <int kDistance, int... kLane>
INHMM_INLINE Vec exchange(Vec x, std::integer_sequence<int, kLane...>) {
#if !INHMM_VECTOR_BYTES
  return x;
#elif defined(__clang__)
  return __builtin_shufflevector(x, x, (kLane ^ kDistance)...);
#else
  return __builtin_shuffle(x, VecBits{(kLane ^ kDistance)...});
#endif
}

// The sum of the lanes, in every lane.
template <int kDistance = kLanes / 2>
INHMM_INLINE Vec sum_lanes(Vec x) {
  if constexpr (kDistance == 0) {
    return x;
  } else {
    return sum_lanes<kDistance / 2>(
        x + exchange<kDistance>(x, std::make_integer_sequence<int, kLanes>{}));
  }
}
INHMM_INLINE Real sum(Vec x) { return first_lane(sum_lanes(x)); }

// Lane i of the result is the sum of the lanes of `vectors[i]`. It overwrites `vectors`.
INHMM_INLINE Vec sum_each(Vec (&vectors)[kLanes]) {
  INHMM_UNROLL
  for (int half = kLanes / 2; half >= 1; half /= 2) {
    INHMM_UNROLL
    for (int i = 0; i < half; ++i) {
      const Vec a = vectors[i], b = vectors[i + half];
      vectors[i] = interleave_lower(a, b) + interleave_upper(a, b);
    }
  }
  return vectors[0];
}

// Of a square of kLanes vectors. Those of the result are `stride` apart.
INHMM_INLINE void transpose(const Vec* from, Vec* to, int stride) {
  Vec now[kLanes], next[kLanes];
  INHMM_UNROLL
  for (int i = 0; i < kLanes; ++i) now[i] = from[i];
  INHMM_UNROLL
  for (int left = kLanes; left > 1; left /= 2) {
    INHMM_UNROLL
    for (int i = 0; i < kLanes; ++i) {
      const Vec a = now[i / 2], b = now[i / 2 + kLanes / 2];
      next[i] = i % 2 ? interleave_upper(a, b) : interleave_lower(a, b);
    }
    INHMM_UNROLL
    for (int i = 0; i < kLanes; ++i) now[i] = next[i];
  }
  INHMM_UNROLL
  for (int i = 0; i < kLanes; ++i) to[i * stride] = now[i];
}

}  // namespace inhmm
