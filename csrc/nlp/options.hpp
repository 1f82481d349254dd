#pragma once

namespace diffmpc {

// Users see these numbers, so a new status goes last.
enum class Status {
  kSuccess,
  kMaxIterations,
  kInfeasible,
  kNotFinite,
  kNotAMinimum,
  kStalled,
  kUnbounded,
  kInvalidInput,
  kInterrupted,
  kNotSmooth,
  kCount
};

// What the derivatives need to know of a solve, besides its solution. It heads the state.
struct Findings {
  double status;
  double cost_scale;  // that the tolerances were set by
  double tie;         // 1 if other points are as good
};

enum class Hessian { kAuto, kExact, kGaussNewton };

// See solving/options.py.
struct Options {
  double tolerance = 1e-8;
  int max_iterations = 200;
  Hessian hessian = Hessian::kAuto;
  bool rti = false;
  bool zero_on_failure = false;
};

}  // namespace diffmpc
