// The elastic mode, for when the linearised constraints contradict each other: every hard row is
// soft, with an l1 penalty that rises until the violations vanish or plainly never will.
#pragma once

#include "nlp/iterates.hpp"

namespace diffmpc {

class Elastic {
 public:
  Elastic(Nlp& nlp, Iterates& iterates, double tolerance)
      : nlp_(nlp), iterates_(iterates), tolerance_(tolerance) {}

  // Leaves the mode, if need be, without touching the iterate.
  void reset();
  void enter();
  void leave() { set_penalty(0); }
  // Returns false if the penalty is at its limit.
  bool raise_penalty();
  // Whether some hard row is violated, with its multiplier at the penalty.
  bool is_needed() const;

  bool is_on() const { return penalty > 0; }
  double penalty = 0;

 private:
  void set_penalty(double value);

  Nlp& nlp_;
  Iterates& iterates_;
  double tolerance_, first_penalty_ = 0;
};

}  // namespace diffmpc
