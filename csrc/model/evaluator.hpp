// Runs a problem's programs for one problem of a batch, and skips what has not changed.
#pragma once

#include <vector>

#include "linalg/table.hpp"
#include "model/branches.hpp"
#include "model/roots.hpp"
#include "model/sweeps.hpp"

namespace diffmpc {

// What a call gives, or the tangent or cotangent of it.
struct Inputs {
  Inputs(const Dimensions& dims, Arena& arena)
      : shared(arena, dims.shared_parameters, 1),
        stage(arena, dims.stage_parameters, dims.stride),
        x0(arena, dims.nx, 1),
        smoothing(arena, int(Smoothing::kCount), 1) {}

  double tau() const { return smoothing.data[int(Smoothing::kTauMin)]; }
  double& kink_width() const { return smoothing.data[int(Smoothing::kKinkWidth)]; }

  Table shared, stage, x0, smoothing;
};

class Evaluator {
 public:
  // The registers, which hold nothing between calls, may be shared within a thread.
  Evaluator(const Problem& problem, const SweepPrograms& sweeps, double* registers, Arena& arena);

  static double* take_registers(const Problem& problem, const SweepPrograms& sweeps, Arena& arena);

  // To be called once the inputs have been written. What depends on the shared parameters and the
  // kinks' width alone is kept while they stay the same, as they do over the calls of a rollout.
  void notice_inputs(bool has_new_shared);
  // Has all of that computed again.
  void shared_changed() { ++shared_version_; }
  std::uint64_t shared_version() const { return shared_version_; }

  // Points a slot at a table for the runs that follow.
  void bind(Slot slot, double* first_row) { bindings_[slot] = first_row; }
  void bind(Slot slot, Table table) { bindings_[slot] = table.data; }
  void bind_iterate(Table z, Table lambda, Table y, Table roots, Table thresholds);

  // The caller keeps the values alive. Nothing writes to them.
  void set_array(int array, const double* values, bool is_valid);
  void bind_array(Slot slot, int array, double* values) {
    arrays_[array_number(array, slot)] = values;
  }
  // The first that is a parameter and not finite, or -1.
  int invalid_array() const;

  // With `keep`, the caller promises that the outputs still hold this program's last results, and
  // a program that depends on nothing but unchanged shared parameters is skipped. Returns whether
  // anything ran.
  bool run(Program Segment::* program, bool keep = false);
  bool has(Sweep sweep) const { return !sweeps_[sweep].empty(); }
  void run(Sweep sweep);
  // `guess`, which may be null, is the roots' table of a nearby iterate.
  void find_roots(Table roots, const Table* guess);

  // See Inspection. The first writes where the values' program does.
  void bound_rounding() const;
  bool has_singular_slope(const Inputs& chosen) const;

  const Problem& problem;
  Inputs inputs;

 private:
  struct Uniforms {
    const Program* program;
    double* values;
    std::uint64_t version = 0;
  };

  void find_root(const Segment& segment, const Segment::Root& root, int depth, Table roots,
                 const Table* guess);
  Inspection::Place place_of(const Segment& segment) const;
  Uniforms& uniforms_of(const Program& program);
  bool run(const Segment& segment, const Program& program, bool keep);

  const SweepPrograms& sweeps_;
  double* registers_;
  Table applies_, known_shared_;
  double known_width_ = 0;
  NewtonTables newton_;
  RootFinder root_finder_;
  std::vector<BranchFinder> branch_finders_;  // for each depth of nesting
  std::vector<double*> arrays_;
  std::vector<bool> valid_arrays_;
  Bindings bindings_{};
  std::vector<Uniforms> uniforms_;
  std::uint64_t shared_version_ = 1;
};

}  // namespace diffmpc
