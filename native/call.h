// What XLA hands to the kernel for one chain. inhmm_jax/native/sweep_call.py is the other side.
#pragma once

#include <cstddef>
#include <cstdint>

namespace inhmm {

// All are run-time values. What a model lacks has a size of 0.
struct Sizes {
  int time;  // with padding
  int slots;
  int sticks;
  int predictors;
  int grid;
  int betas;
  int slopes;     // `predictors`, if effects are learned
  int sequences;  // if they have offsets
};

// The parts of a sweep that a call is to run. A chain that has stopped asks for none.
enum Part : int32_t {
  kRefreshPart = 1 << 0,
  kPathPart = 1 << 1,
  kReflectionPart = 1 << 2,
  kSwapPart = 1 << 3,  // this and the next two need the reflection's weights
  kEffectPart = 1 << 4,
  kBumpPart = 1 << 5,
  kOffsetsPart = 1 << 6,
  kPoolingPart = 1 << 7,
  kSlicesPart = 1 << 8,
  kLogPathPart = 1 << 9,
};

enum Fault : int32_t { kNoFault, kLikelihoodFault, kStickFault };
enum Tallied { kCentreTally, kEffectTally, kReflectionTally, kStickTally, kSwapTally, kNumTallied };
constexpr int kNumPriorNumbers = 13;
constexpr int kNoLabel = -1;

// `Real` is void in the binding, which serves both precisions.
template <class Real>
struct Arrays {
  // Changed in place: the hidden process, and the beam.
  int32_t *path, *label;
  Real *alpha, *mean, *beta;
  int32_t* centre;
  Real *slope, *slope_mean, *offset, *stickiness, *variance, *effects, *offset_scale;
  int32_t *beam_label, *beam_slots, *beam_anchor, *beam_num_slots, *beam_depth;
  // Read. `log_likelihood` and `is_known` are null where there are none.
  const int32_t* parts;
  const uint32_t* key;
  const int32_t* sweep;
  const Real *log_likelihood, *x, *grid;
  const bool *starts, *active, *is_known;
  const int32_t *sequence, *last_stick;
  const Real* prior;
  // Written.
  Real *tally, *log_path;
  int32_t* fault;
};

extern const size_t kBytesPerReal;
size_t workspace_bytes(const Sizes& sizes);
// Null, or what is wrong with the arguments; nothing has then been changed.
const char* run_chain(const Sizes& sizes, const Arrays<void>& arrays, void* workspace);

}  // namespace inhmm
