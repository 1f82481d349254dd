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
  LinearCostPolicy(Nlp& nlp, const Options& options, HessianPolicy& hessian)
      : nlp_(nlp), options_(options), hessian_(hessian) {}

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

 private:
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
};

}  // namespace diffmpc
