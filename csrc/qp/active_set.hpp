// A primal-dual active-set method: guess which rows hold at a bound, solve for that guess, and
// correct every wrong guess at once.
//
// From a good guess it needs one factorisation, and its answer has exact complementarity. From a
// poor one it may cycle, so it gives up as soon as it stops making progress.
#pragma once

#include "qp/augmented_rows.hpp"
#include "qp/qp.hpp"
#include "qp/task.hpp"

namespace diffmpc {

class ActiveSet {
 public:
  // A row's state is one of these times the sign of its side.
  static constexpr double kFree = 0, kHeld = 1, kViolated = 2;

  ActiveSet(const Problem& problem, NewtonSystem& system, Arena& arena);

  // Guesses from the multipliers of the QP's iterate.
  void guess_from_iterate(const Qp& qp);

  // Takes `state` and `y` as the guess. `solution` changes only if this gives kSolved.
  Task<QpStatus> solve(const Qp& qp, int max_guesses, QpSolution& solution);

  bool holds_any_row() const { return any_held_; }

  Table state, y;

 private:
  void assemble(const Qp& qp);
  void assemble_correction(const Qp& qp);
  void take_step(const Qp& qp, bool correction);
  double measure_error(const Qp& qp) const;
  int correct_guess(const Qp& qp);
  void finish(const Qp& qp, QpSolution& solution);

  NewtonSystem& system_;
  Table z_, lambda_, rows_, row_step_, y_step_;
  AugmentedRows equations_;
  bool any_held_ = false;
};

}  // namespace diffmpc
