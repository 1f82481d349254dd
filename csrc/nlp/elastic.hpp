// The elastic mode, for when the linearised constraints contradict each other: hard rows turn
// soft, with an l1 penalty that rises until the violations vanish or plainly never will.
#pragma once

#include "nlp/iterates.hpp"

namespace diffmpc {

class Elastic {
 public:
  Elastic(Nlp& nlp, Iterates& iterates, Arena& arena)
      : nlp_(nlp), iterates_(iterates), weights_(row_table(nlp.problem, arena)) {}

  // Leaves the mode, if need be, without touching the iterate.
  void reset();
  // With `for_good`, only convergence ends the mode, since the linearisation cannot be trusted.
  void enter(bool for_good, double first_penalty);
  void leave() { set_penalty(0); }
  // Returns false if the penalty is at its limit.
  bool raise_penalty();
  // Whether some hard row is violated, with its multiplier at the penalty.
  bool is_needed() const;

  // Of a hard row, in its unit. One within the tolerance counts as 0.
  double largest_violation() const;
  // Whether some hard row is violated more than the dynamics are.
  bool could_help() const {
    return largest_violation() > iterates_.units.largest_defect(nlp_, iterates_.present);
  }
  bool may_leave() const { return !for_good_ && !is_needed(); }
  // Whether a violation has outlasted a much larger penalty than the first.
  bool is_futile() const {
    return is_on() && penalty >= kFutileGrowth * first_penalty_ && could_help();
  }
  bool is_on() const { return penalty > 0; }
  double penalty = 0;  // a multiple of each row's first l1 weight

 private:
  static constexpr double kFutileGrowth = 1e4;  // two rises of the penalty

  void discount_rows_that_hold();
  void set_penalty(double value);

  Nlp& nlp_;
  Iterates& iterates_;
  Table weights_;
  double first_penalty_ = 1;
  bool has_weights_ = false;
  bool for_good_ = false;
};

}  // namespace diffmpc
