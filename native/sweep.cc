// The transition half of a sweep: its moves, in order. Twin: sweep/transition_half.py.
#include "exchange.h"
#include "moves/beam_path.h"
#include "moves/bump_walk.h"
#include "moves/hyperparameters.h"
#include "moves/label_swap.h"
#include "moves/offsets.h"
#include "moves/overrelaxation.h"
#include "moves/prior_redraw.h"
#include "moves/reversible_jump.h"
#include "moves/slices.h"

namespace inhmm {
namespace {

// The moves that end a sweep and need no workspace of their own. Twin: UPDATES.
using Update = void (*)(Chain&, const Visits&);
constexpr Update kUpdates[] = {update_pooling};

class Sweep {
 public:
  Sweep(Workspace& workspace, const Sizes& sizes, const Arrays<Real>& arrays)
      : chain_(workspace, sizes, arrays),
        proposed_(workspace, sizes),
        visits_(workspace, sizes),
        evidence_(workspace, chain_, visits_),
        laplace_(workspace, chain_, evidence_),
        path_sampler_(workspace, sizes),
        reflector_(workspace, sizes),
        offset_sampler_(workspace, sizes),
        proposed_effects_(workspace.take<Real>(3 * sizes.slopes)) {}

  const char* run() {
    const Arrays<Real>& arrays = chain_.arrays;
    std::fill_n(arrays.tally, 2 * kNumTallied, Real{0});
    *arrays.log_path = 0;
    *arrays.fault = kNoFault;
    if (*arrays.parts == 0) return nullptr;
    if (const char* problem = check_path(chain_)) return problem;
    if (runs(~kSlicesPart)) {
      if (const char* problem = load()) return problem;
      *arrays.fault = move();
      if (runs(kLogPathPart)) *arrays.log_path = static_cast<Real>(log_path(chain_, evidence_));
      if (!store_sticks(chain_, depth_) && !*arrays.fault) *arrays.fault = kStickFault;
      std::memcpy(arrays.tally, tally_, sizeof tally_);
    }
    // After moves, the slices are those of the next sweep.
    if (runs(kSlicesPart)) slice_by_state(chain_, chain_.stream(runs(kPathPart)));
    return nullptr;
  }

 private:
  bool runs(int parts) const { return *chain_.arrays.parts & parts; }

  const char* load() {
    const bool uses_beam = runs(kRefreshPart | kPathPart);
    if (runs(kPathPart) && !(runs(kRefreshPart) && chain_.arrays.log_likelihood)) {
      return "a path needs a refresh and a table of likelihoods";
    }
    if (const char* problem = uses_beam ? check_beam(chain_) : nullptr) return problem;
    // One stick more, since a swap can take the deepest label one deeper.
    depth_ = (uses_beam ? *chain_.arrays.beam_depth : chain_.depth()) + 1;
    const int stored = uses_beam ? chain_.depth() : depth_;
    if (const char* problem = check_sticks(chain_, stored)) return problem;
    chain_.sticks.clear(depth_);
    proposed_.clear(depth_);
    chain_.find_rows(depth_);
    load_sticks(chain_, stored, chain_.num_rows);
    visits_.count(chain_);
    return nullptr;
  }

  Fault move() {
    if (runs(kRefreshPart)) redraw_unused(chain_, visits_, depth_);
    const bool has_path = !runs(kPathPart) || path_sampler_.draw(chain_);
    if (runs(kRefreshPart)) visits_.count(chain_);
    visits_.sort(chain_);
    if (!has_path) return kLikelihoodFault;
    if (runs(kReflectionPart)) move_collapsed();
    if (runs(kOffsetsPart) && chain_.sizes.sequences) {
      offset_sampler_.update(chain_, visits_, evidence_, proposed_);
    }
    if (runs(kPoolingPart)) {
      for (const Update update : kUpdates) update(chain_, visits_);
    }
    return kNoFault;
  }

  // The moves with W integrated out. Twin: collapsed.py.
  void move_collapsed() {
    const Sizes& sizes = chain_.sizes;
    Count shared_pairs{};
    laplace_.selected = select_predictor(chain_);
    reflector_.reflect_columns(chain_, laplace_, shared_pairs, tally_[kReflectionTally]);
    if (runs(kSwapPart)) {
      swap_labels(chain_, laplace_, proposed_, tally_[kSwapTally]);
      visits_.find_deepest(chain_);
    }
    const bool explores = sizes.predictors > 1 || *chain_.arrays.sweep % 4 < 2;
    if (runs(kEffectPart) && chain_.learns_effects() && explores) {
      tally_[kEffectTally].add(move_effect(chain_, laplace_, proposed_, proposed_effects_));
    }
    if (runs(kBumpPart)) {
      move_bumps(chain_, laplace_, proposed_, tally_[kStickTally], tally_[kCentreTally]);
    }
    // A stick with no bump moves only by its shared pair.
    if (sizes.predictors == 0) tally_[kStickTally] = shared_pairs;
  }

  Chain chain_;
  StickStore proposed_;
  Visits visits_;
  Evidence evidence_;
  Laplace laplace_;
  PathSampler path_sampler_;
  Reflector reflector_;
  OffsetSampler offset_sampler_;
  Real* proposed_effects_;
  Count tally_[kNumTallied] = {};
  int depth_ = 0;  // the number of sticks in play
};

}  // namespace

const size_t kBytesPerReal = sizeof(Real);

size_t workspace_bytes(const Sizes& sizes) {
  Workspace workspace;
  const Sweep laid_out(workspace, sizes, {});
  return workspace.bytes();
}

const char* run_chain(const Sizes& sizes, const Arrays<void>& arrays, void* buffer) {
  Workspace workspace(buffer);
  return Sweep(workspace, sizes, bit_cast<Arrays<Real>>(arrays)).run();
}

}  // namespace inhmm
