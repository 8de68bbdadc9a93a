// The kernel as a target of XLA's foreign function interface. Every array may lead with the axes of
// a batch of chains. This file uses no vector instructions, so it is built once for all kernels.
#include <initializer_list>
#include <string>
#include <type_traits>

#include "call.h"
#include "export.h"
#include "xla/ffi/api/ffi.h"

namespace inhmm {
namespace {

namespace ffi = xla::ffi;

// Positions among the arguments. The first kNumInPlace are also the first results.
enum Argument {
  kPath = 0,
  kLabel = 1,
  kMean = 3,
  kBeta = 4,
  kSlopeMean = 7,
  kOffset = 8,
  kNumInPlace = 18,
  kParts = kNumInPlace,
  kGrid = 23,
  kNumArguments = 30,
  kNumResults = kNumInPlace + 4,
};

template <class Value>
ffi::DataType type_of() {
  if constexpr (std::is_void_v<Value>) return kBytesPerReal == 8 ? ffi::F64 : ffi::F32;
  if constexpr (std::is_same_v<Value, bool>) return ffi::PRED;
  return std::is_same_v<Value, uint32_t> ? ffi::U32 : ffi::S32;
}

// Hands out one chain's part of each buffer in turn, if it has the expected type and shape.
class Reader {
 public:
  Reader(ffi::RemainingArgs arguments, ffi::RemainingRets results, size_t batch_rank,
         size_t num_chains, size_t chain)
      : arguments_(arguments),
        results_(results),
        batch_rank_(batch_rank),
        num_chains_(num_chains),
        chain_(chain) {}

  using Shape = std::initializer_list<int>;

  // With `is_optional`, an empty array gives null.
  template <class Value>
  void read(const Value*& to, Shape shape, bool is_optional = false) {
    const ffi::AnyBuffer buffer = *arguments_.get<ffi::AnyBuffer>(next_argument_++);
    to = is_optional && buffer.element_count() == 0 ? nullptr : part_of<Value>(buffer, shape);
  }

  template <class Value>
  void write(Value*& to, Shape shape) {
    to = part_of<Value>(**results_.get<ffi::AnyBuffer>(next_result_++), shape);
  }

  template <class Value>
  void change(Value*& to, Shape shape) {
    const Value* before;
    read(before, shape);
    write(to, shape);
    if (before != to && is_sound() && size_of(shape)) misfit_ = next_argument_;
  }

  bool is_sound() const { return misfit_ == 0; }
  size_t misfit() const { return misfit_ - 1; }

 private:
  static size_t size_of(Shape shape) {
    size_t size = 1;
    for (const int length : shape) size *= static_cast<size_t>(length);
    return size;
  }

  template <class Value>
  Value* part_of(ffi::AnyBuffer buffer, Shape shape) {
    const auto found = buffer.dimensions();
    const bool fits = buffer.element_type() == type_of<Value>() &&
                      found.size() == batch_rank_ + shape.size() &&
                      std::equal(shape.begin(), shape.end(), found.begin() + batch_rank_) &&
                      buffer.element_count() == num_chains_ * size_of(shape);
    if (!fits) {
      if (is_sound()) misfit_ = next_argument_;
      return nullptr;
    }
    const size_t skipped = chain_ * size_of(shape) * ffi::ByteWidth(buffer.element_type());
    return static_cast<Value*>(
        static_cast<void*>(static_cast<char*>(buffer.untyped_data()) + skipped));
  }

  ffi::RemainingArgs arguments_;
  ffi::RemainingRets results_;
  size_t batch_rank_, num_chains_, chain_;
  size_t next_argument_ = 0, next_result_ = 0, misfit_ = 0;
};

Arrays<void> read_arrays(Reader& reader, const Sizes& n) {
  Arrays<void> a;
  reader.change(a.path, {n.time});
  reader.change(a.label, {n.slots});
  reader.change(a.alpha, {n.sticks, n.slots + 1});
  reader.change(a.mean, {n.sticks});
  reader.change(a.beta, {n.sticks, n.betas});
  reader.change(a.centre, {n.sticks, n.predictors});
  reader.change(a.slope, {n.sticks, n.slots + 1, n.slopes});
  reader.change(a.slope_mean, {n.sticks, n.slopes});
  reader.change(a.offset, {n.sticks, 2, n.sequences});
  reader.change(a.stickiness, {});
  reader.change(a.variance, {});
  reader.change(a.effects, {3, n.slopes});
  reader.change(a.offset_scale, {});
  reader.change(a.beam_label, {n.slots});
  reader.change(a.beam_slots, {n.slots});
  reader.change(a.beam_anchor, {n.slots});
  reader.change(a.beam_num_slots, {});
  reader.change(a.beam_depth, {});
  reader.read(a.parts, {});
  reader.read(a.key, {2});
  reader.read(a.sweep, {});
  reader.read(a.log_likelihood, {n.slots, n.time}, true);
  reader.read(a.x, {n.predictors, n.time});
  reader.read(a.grid, {n.predictors, n.grid});
  reader.read(a.starts, {n.time});
  reader.read(a.active, {n.time});
  reader.read(a.is_known, {n.time}, true);
  reader.read(a.sequence, {n.sequences ? n.time : 0});
  reader.read(a.last_stick, {});
  reader.read(a.prior, {kNumPriorNumbers});
  reader.write(a.tally, {kNumTallied, 2});
  reader.write(a.log_path, {});
  reader.write(a.fault, {});
  return a;
}

ffi::Error refuse(const std::string& problem) {
  return ffi::Error::InvalidArgument("inhmm_jax's native kernel cannot run: " + problem + ".");
}

ffi::Error transitions(ffi::RemainingArgs arguments, ffi::RemainingRets results) {
  if (arguments.size() != kNumArguments || results.size() != kNumResults) {
    return refuse("it was built from another version of the package");
  }
  const auto axis = [&](Argument argument, size_t from_end = 1) {
    const auto shape = arguments.get<ffi::AnyBuffer>(argument)->dimensions();
    const int64_t length = shape.size() < from_end ? 0 : shape[shape.size() - from_end];
    return length < INT32_MAX / 2 ? static_cast<int>(length) : 0;
  };
  const Sizes sizes = {axis(kPath), axis(kLabel), axis(kMean),      axis(kGrid, 2),
                       axis(kGrid), axis(kBeta),  axis(kSlopeMean), axis(kOffset)};
  const bool has_betas = sizes.betas == sizes.predictors || (sizes.betas == 1 && sizes.predictors);
  if (!sizes.time || !sizes.slots || !sizes.sticks || !has_betas ||
      (sizes.slopes && sizes.slopes != sizes.predictors)) {
    return refuse("its arguments have the wrong shape");
  }
  const ffi::AnyBuffer parts = *arguments.get<ffi::AnyBuffer>(kParts);
  const ffi::AnyBuffer workspace = **results.get<ffi::AnyBuffer>(kNumResults - 1);
  const size_t num_chains = parts.element_count();
  if (num_chains && workspace.size_bytes() < workspace_bytes(sizes)) {
    return refuse("its workspace is too small");
  }
  for (size_t chain = 0; chain < num_chains; ++chain) {
    Reader reader(arguments, results, parts.dimensions().size(), num_chains, chain);
    const Arrays<void> arrays = read_arrays(reader, sizes);
    if (!reader.is_sound()) {
      return refuse("argument " + std::to_string(reader.misfit()) + " has the wrong shape or type");
    }
    if (const char* problem = run_chain(sizes, arrays, workspace.untyped_data())) {
      return refuse(problem);
    }
  }
  return ffi::Error::Success();
}

}  // namespace
}  // namespace inhmm

INHMM_EXPORT XLA_FFI_Error* inhmm_transitions(XLA_FFI_CallFrame* call_frame) {
  XLA_FFI_DEFINE_HANDLER(handler, inhmm::transitions,
                         xla::ffi::Ffi::Bind().RemainingArgs().RemainingRets());
  return (*handler)(call_frame);
}

// `sizes` has the fields of Sizes, in order.
INHMM_EXPORT size_t inhmm_workspace_bytes(const inhmm::Sizes* sizes) {
  return inhmm::workspace_bytes(*sizes);
}

// Of the kernels beside the baseline, the number that this processor can run: AVX2, then AVX-512.
INHMM_EXPORT int inhmm_num_wider_kernels() {
#if defined(__x86_64__) && defined(__GNUC__) && !defined(_MSC_VER)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
  return 1 + (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
              __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw"));
#else
  return 0;
#endif
}
