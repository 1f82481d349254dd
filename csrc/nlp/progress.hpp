// Follows the KKT error over the iterations, and says when they have converged or diverged.
#pragma once

#include "nlp/iterates.hpp"

namespace diffmpc {

class Progress {
 public:
  Progress(const Problem& problem, const Iterates& iterates, Arena& arena)
      : problem_(problem), iterates_(iterates), largest_(arena.take<double>(problem.dims.nz())) {}

  // To be called at a start, once the units are chosen.
  void begin() {
    const Units& units = iterates_.units;
    const Iterate& start = iterates_.present;
    for (int j = 0; j < problem_.dims.nz(); ++j) {
      largest_[j] = kDivergedVariable * std::max({1.0, units.variable[j], start.extents.z[j]});
    }
    lowest_cost_ = kDivergedCost * std::max({1.0, units.cost_scale, std::fabs(start.cost)});
  }

  // To be called when the objective changes, and after each step.
  void reset() {
    best_error_ = kInfinity;
    since_best_ = 0;
  }
  void record() {
    since_best_ = iterates_.error.scaled < kGain * best_error_ ? 0 : since_best_ + 1;
    best_error_ = std::min(best_error_, iterates_.error.scaled);
  }

  double best_error() const { return best_error_; }
  bool stagnates() const { return since_best_ > 0; }

  // Where rounding keeps the residual above its tolerance, the steps must have died down instead.
  // The longer the residual has stood still, the larger they may be.
  bool has_converged() const {
    const double tolerance = iterates_.tolerances.stated;
    const double negligible = since_best_ >= kLongStagnation ? std::sqrt(tolerance)
                              : stagnates() ? tolerance
                                            : std::min(tolerance, Tolerances::kRounding);
    return iterates_.error.relative <= 1 ||
           (iterates_.error.relaxed <= 1 && iterates_.last_step.size <= negligible);
  }

  bool has_diverged() const {
    for (int j = 0; j < problem_.dims.nz(); ++j) {
      if (iterates_.present.extents.z[j] > largest_[j]) return true;
    }
    return iterates_.present.cost < lowest_cost_;
  }

 private:
  // Multiples of the start's sizes, and of 1.
  static constexpr double kDivergedVariable = 1e15, kDivergedCost = -1e30;
  static constexpr double kGain = 0.9;       // an error must fall to this share to count as lower
  static constexpr int kLongStagnation = 3;  // steps, after which one of sqrt(tolerance) is short

  const Problem& problem_;
  const Iterates& iterates_;
  double* largest_;
  double lowest_cost_ = 0, best_error_ = 0;
  int since_best_ = 0;
};

}  // namespace diffmpc
