// A line search for nearly dependent rows. It brings each trial back onto the dynamics, and fits
// the multipliers to it.
//
// Such rows have huge multipliers, which magnify what a step leaves of the defects. The next QP
// would then see gradients and curvature that are mostly error. On the dynamics it does not.
#pragma once

#include "nlp/filter.hpp"
#include "nlp/iterates.hpp"
#include "qp/task.hpp"

namespace diffmpc {

class ProjectedSearch {
 public:
  ProjectedSearch(Nlp& nlp, Iterates& iterates, const Filter& filter, Arena& arena);

  // Gives whether it accepted a step. Either way, the matrices may then be those of some trial.
  Task<bool> run(const Direction& step);

 private:
  double exact_penalty(const Iterate& iterate, const Direction& step) const;
  Task<bool> project();
  NewtonSystem::Request solve();

  Nlp& nlp_;
  Iterates& iterates_;
  const Filter& filter_;
  Table wanted_;  // the values that the step predicts for the rows
  Table rho_, y_step_;
};

}  // namespace diffmpc
