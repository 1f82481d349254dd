// Safeguards for a cost that is linear in a control or a free state, as in least time.
//
// Such a cost would take its variable to a bound in one step. Once a time has collapsed like that,
// nothing can be reached, and the problem is locally infeasible.
#pragma once

#include "nlp/hessian_policy.hpp"
#include "nlp/perturbation.hpp"

namespace diffmpc {

class LinearCostPolicy {
 public:
  LinearCostPolicy(Nlp& nlp, const Options& options, HessianPolicy& hessian, Arena& arena)
      : nlp_(nlp),
        options_(options),
        hessian_(hessian),
        is_time_(arena.take<double>(nlp.problem.dims.nz())) {}

  // All go by the latest linearisation.
  bool applies() const { return kind().exists; }

  // Damps a start that has no multipliers, and moves it off zeros that its bounds exclude. Returns
  // whether its functions and their derivatives are still finite.
  bool prepare_start(Iterate& start) {
    if (!applies() || !is_zero(start.y) || !is_zero(start.lambda)) return true;
    hessian_.damp_at_least(kStartDamping);
    if (!replace_excluded_zeros(nlp_, start.z)) return true;
    hessian_.invalidate();
    return nlp_.evaluate(start) && hessian_.linearise(start);
  }

  // Returns the elastic mode's first penalty. Where a time may collapse, the violations come first.
  double prepare_elastic_mode() {
    if (!kind().may_collapse) return 1;
    hessian_.damp_at_least(kRestoringDamping);
    return kRestoringPenalty;
  }

  // Multiplies the times of a cold start. Returns whether it has any.
  bool lengthen_times(Iterate& start, double factor) {
    replace_excluded_zeros(nlp_, start.z);
    move_within_bounds(nlp_, start.z);
    if (!nlp_.evaluate(start) || !nlp_.linearise(start, false) || !kind().may_collapse)
      return false;
    const Dimensions& dims = nlp_.problem.dims;
    std::copy_n(kind().is_time, dims.nz(), is_time_);
    for (int j = 0; j < dims.nz(); ++j) {
      for (int k = 0; is_time_[j] > 0 && k < dims.stages; ++k) start.z.at(j, k) *= factor;
    }
    move_within_bounds(nlp_, start.z);
    return true;
  }

  // Whether a step takes too much off one of those times, summed over the stages.
  bool shortens_too_fast(const Iterate& at, const Direction& step) const {
    const Dimensions& dims = nlp_.problem.dims;
    auto total = [&](Table table, int j) {
      return sum_stages(dims.stages, [&](int k) { return load(table.row(j) + k); });
    };
    for (int j = 0; j < dims.nz(); ++j) {
      if (is_time_[j] > 0 && total(step.z, j) < -kFastestShortening * total(at.z, j)) return true;
    }
    return false;
  }

 private:
  // A time that falls by no more than this share a step stays within reach of the feasible ones.
  static constexpr double kFastestShortening = 0.25;
  // It keeps the first steps well short of the variables' sizes.
  static constexpr double kStartDamping = 10;
  // A penalty beside which the cost hardly counts, and damping to match.
  static constexpr double kRestoringPenalty = 1e4, kRestoringDamping = 1e6;

  // Only where the QP is not the problem itself, and more steps follow.
  LinearCost kind() const {
    return nlp_.problem.piecewise_quadratic || options_.rti ? LinearCost{}
                                                            : nlp_.scaling.linear_cost();
  }

  Nlp& nlp_;
  const Options& options_;
  HessianPolicy& hessian_;
  double* is_time_;
};

}  // namespace diffmpc
