// Lets the QP's step cross the model's kinks.
//
// A step d that takes a kink's value s by e beyond zero adds 2 e to the linearisation of |s|. The
// QP accounts for that in one of two ways.
//
// - The row is soft, with the kink's price for its weight. That is exact if the kink reaches only
//   the cost. Otherwise the last multipliers stand in for its effect on dynamics and rows. Past a
//   table's knot lie more like it, for which the weight keeps growing.
// - The kink is *lifted*: e >= 0 is a control, with its own columns in the Jacobians. The row is
//   side * (s + s' d) + e >= 0. That is exact wherever the QP wants e as small as it can be. Where
//   it turns out to want more, the kink is concave, and its e is *shut*: held at zero with no row.
//
// Outside the QP, e is always zero, and a row of its own *pins* it there.
#pragma once

#include "nlp/nlp.hpp"

namespace diffmpc {

class Crossings {
 public:
  Crossings(const Nlp& nlp, Arena& arena);

  // To be called at a start.
  void reset() {
    shut_.fill(0);
    is_start_ = true;
  }

  // `qp` is that of the iterate's own piece. `values` has each kink's s.
  Qp added_to(const Qp& qp, const Iterate& iterate, Table values);
  // Returns whether the step shows some more lifted kinks to be concave.
  bool shut_those_exploited(const Qp& qp, const QpSolution& step);
  // Turns the solution of that QP into a step of the problem itself.
  void read_step(const Qp& qp, const Iterate& iterate, Direction& step);

 private:
  // Calls visit(place of the kink's row, of its pin's, of its crossing) at each stage.
  template <class Visit>
  void for_each_lifted(Visit visit) const;

  const Nlp& nlp_;
  Limits limits_;
  Table stationarity_, is_lifted_, shut_;
  Sides gap_, mu_;
  bool is_start_ = true;
};

}  // namespace diffmpc
