// Newton's method for the unknowns of an implicit integrator, at all stages of a segment at once.
//
// It leaves the root w and the inverse Jacobian M in the roots' table. The other tapes take two
// more steps w <- w - M residual(w) with M held fixed, which have the root's exact first and
// second derivatives.
#pragma once

#include "linalg/table.hpp"
#include "model/problem.hpp"

namespace diffmpc {

class RootFinder {
 public:
  RootFinder(const Problem& problem, Arena& arena);

  // `evaluate` fills `residual` and `jacobian` from `roots`. A stage that fails gets NaN.
  template <class Evaluate>
  void solve(const Segment& segment, const Segment::Root& root, Table roots, Evaluate evaluate) {
    begin(segment, root, roots);
    for (int iteration = 0, open = segment.count; open > 0; ++iteration) {
      evaluate();
      open = 0;
      for (int stage = segment.first; stage < segment.first + segment.count; ++stage) {
        if (done_[stage]) continue;
        done_[stage] = advance(root, roots, stage, iteration);
        open += !done_[stage];
      }
    }
  }

  Table residual, jacobian;

 private:
  void begin(const Segment& segment, const Segment::Root& root, Table roots);
  bool advance(const Segment::Root& root, Table roots, int stage, int iteration);
  void factorise(int size, int stage);
  void back_solve(int size, double* vector) const;

  Table last_step_;
  double *best_norm_, *factors_, *vector_;
  int* pivots_;
  bool* done_;
};

}  // namespace diffmpc
