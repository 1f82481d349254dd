// The SQP's present iterate, and a trial iterate beside it.
#pragma once

#include "nlp/kkt_error.hpp"

namespace diffmpc {

class Iterates {
 public:
  Iterates(Nlp& nlp, double tolerance, Arena& arena);

  // Every state at x0, and all else at zero.
  void start_cold();
  void hold_states_at_x0() const;
  // From the z, lambda and y that `present` holds.
  void start_warm();
  // Replaces the states by those that the controls lead to. Returns whether they are finite.
  bool simulate();
  // Perturbs the controls. Newton's method keeps a symmetric iterate symmetric, even at a saddle.
  bool perturb(int attempt);

  // To be called after a change to `present`, the limits or tau other than by a step. The scaling
  // must be known. Returns whether the functions are finite there.
  bool refresh();

  // Takes the units from the present iterate, which must be linearised.
  void choose_units();
  // Whether the iterates have grown so far that the units no longer suit them.
  bool has_outgrown_units() const;

  // Sets the tolerances and the error of the present iterate.
  void measure_error();
  // Keeps the tolerances above the model's own rounding errors, as they must be where small
  // variables meet large constants. Overwrites the trial.
  void allow_for_rounding();

  // How far the objective of a converged iterate may be from the exact solution's.
  double uncertainty() const;

  // Evaluates `trial` at `length` times a step. Returns whether it is finite.
  bool try_step(const Direction& step, double length);
  // Swaps the two iterates, so that `trial` is then the previous one.
  void accept(const QpSolution& step, double length);
  // A step guesses the model's roots from the last ones, so they depend on the way
  // taken. This finds them afresh, as derivatives will. Returns whether the functions are finite.
  bool confirm_roots();

  double smoothing() const { return nlp_.limits.smoothing(tau); }
  KktError error_at(const Iterate& iterate) const {
    return kkt_error(nlp_, iterate, smoothing(), units, tolerances);
  }

  bool breaks_immovable_row() const {
    return error.immovable > 0 && diffmpc::breaks_immovable_row(nlp_, present, tolerances);
  }

  struct Step {
    double length = 0;
    double size = kInfinity;  // of the whole step, relative to the variables' sizes
  };

  Iterate present, trial;
  Units units;
  Tolerances tolerances;
  KktError error{};
  Step last_step;
  double tau = 0;  // the problem's own, or more while the interior strategy lowers it

 private:
  void reset_slacks();

  Nlp& nlp_;
  double of_residuals_ = 0;      // at the present iterate
  double least_cost_scale_ = 0;  // that the tolerances take
};

}  // namespace diffmpc
