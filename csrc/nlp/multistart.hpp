// Solves one problem: from the guess, then from the cold start and points near it, then by another
// strategy. A solution on a kink of the model, or in a flat valley, is tested by restarts.
#pragma once

#include "nlp/kinks.hpp"
#include "nlp/sqp.hpp"

namespace diffmpc {

class Multistart {
 public:
  Multistart(Nlp& nlp, Backend& backend, const Options& options, Arena& arena);

  // With `guessed`, solution() holds a z, lambda and y to start from. Afterwards it is finite.
  Task<Status> solve(bool guessed);
  // After a success: whether its derivatives exist, in x0 and the parameters that `chosen` marks.
  Task<bool> is_differentiable(const Inputs& chosen);

  const Iterate& solution() const { return sqp.iterates.present; }
  bool has_perturbed_first_state() const { return first_state_perturbed_; }
  Findings findings() const { return {double(*status_), cost_scale_, double(tie_)}; }

  Sqp sqp;
  double residual = 0;

 private:
  // What a perturbation of the cold start could mend.
  enum class Flaw {
    kNone,
    kNoSlopes,  // the model has values there, but no derivatives
    kTrap,      // the attempt ended where it began, or began and ended on a kink
  };
  struct Diagnosis {
    Flaw flaw;
    bool within_bounds;  // the start has to be moved there, as it has no values otherwise
  };

  Task<bool> attempt(Sqp::Strategy strategy, int limit);
  bool is_more_telling(Status failure) const;
  void record(Status status);
  Task<bool> solve_cold(int limit);
  Diagnosis diagnose_cold_start();
  Task<bool> solve_beside_cold_start(int limit);
  Task<bool> confirm_minimum(int limit);
  Task<bool> restart(double aim, double margin, int limit);
  bool is_in_valley() const { return tie_ && !nlp_.problem.piecewise_quadratic; }
  void restore_kept();
  void present_failure();

  Nlp& nlp_;
  const Options& options_;
  Kinks kinks_;
  Iterate kept_;   // the best of the attempts
  double* sizes_;  // of the variables, for perturbations
  std::optional<Status> status_;
  double cost_scale_ = 0;
  Merit merit_;  // of a result that is not smooth
  bool tie_ = false, was_restarted_ = false, first_state_perturbed_ = false;
};

}  // namespace diffmpc
