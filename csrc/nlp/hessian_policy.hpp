// Chooses the Hessian of each QP, and makes it convex enough.
//
// Far from a solution the multipliers mean little, and Gauss-Newton's Hessian is both cheaper and
// better. Near one, the exact Hessian converges quadratically.
#pragma once

#include "nlp/iterates.hpp"

namespace diffmpc {

class HessianPolicy {
 public:
  HessianPolicy(Nlp& nlp, Hessian choice) : nlp_(nlp), choice_(choice) {}

  // With `wary`, it turns to Gauss-Newton's Hessian sooner than it damps the exact one.
  void reset(bool wary);
  // To be called when the iterate changes.
  void invalidate() { linearised_ = false; }
  // Returns false if the derivatives are not finite.
  bool linearise(const Iterate& iterate);
  bool linearise_exactly(const Iterate& iterate);

  // Two answers to a QP that was not convex. Both return false if they can do no more.
  bool fall_back_to_gauss_newton(const Iterate& iterate);
  bool damp_more(const Iterate& iterate);

  // To be called before an iteration's first QP, and after its line search.
  void begin_step() { damping = floor_; }
  void end_step(Iterates::Step step, bool full_steps);
  void damp_at_least(double least) { damping = floor_ = std::max(floor_, least); }
  void prefer_exact() { wants_exact_ = choice_ != Hessian::kGaussNewton; }

  bool is_exact() const { return !dropped_ && (exact_ || nlp_.problem.gauss_newton_is_exact); }

  double damping = 0;

 private:
  Nlp& nlp_;
  Hessian choice_;
  bool wary_ = false, linearised_ = false, exact_ = false, wants_exact_ = false;
  bool dropped_ = false;    // some infinite entries
  double floor_ = 0;        // damping that the line search has asked for
  double last_needed_ = 0;  // damping that convexity last asked for
  int steps_ = 0, refusals_ = 0, pause_ = 0;
};

}  // namespace diffmpc
