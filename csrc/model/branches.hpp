// Finds the z with r(z) = 0 on the branch of a start, at all stages of a segment at once.
//
// The root that is meant ends the Newton path r(z) = (1 - t) r(start), if the Jacobian J does not
// turn singular on the way. Damped Newton steps from an anchor a follow that path:
//
//   z = a + length * d,    d = -inverse(J(a)) r(a).
//
// A step is taken if nothing suggests that it has passed a fold or a pole, and is otherwise
// shortened. No test depends on the units of an unknown or an equation:
//
//   1. The determinant and the denominators keep their signs.
//   2. J changes little: inverse(J(z)) J(a) has a diagonal and a determinant near one.
//   3. The mean slope over the step lies between those at its ends, so J has not dipped between.
//
// A very short step need only keep the determinant's sign, since a kink or a harmless denominator
// does not shrink with it. If it does not, the path has met a fold, and there is no root.
//
// The roots' table is left as roots.hpp says. simulation/branches.py is the same method in JAX.
#pragma once

#include "model/newton_tables.hpp"

namespace diffmpc {

class BranchFinder {
 public:
  BranchFinder(const Problem& problem, NewtonTables& tables, Arena& arena);

  // The tables' `offset` must hold the start. `evaluate` fills the rest of them from `roots`, with
  // each denominator's sign in `sides`. A stage that fails gets NaN. The search tries `guess`
  // first, unless it is null, and may then end on another branch.
  template <class Evaluate>
  void solve(const Segment& segment, const Segment::Root& root, Table roots, const Table* guess,
             Evaluate evaluate) {
    begin(segment, root, roots, guess);
    const int end = segment.first + segment.count;
    bool open = true;
    for (int round = 0; std::exchange(open, false); ++round) {
      evaluate();
      for (int first = segment.first; first < end; first += kLanes) {
        open |= advance(first, first_lanes(end - first), round);
      }
    }
  }

 private:
  // What the tests make of a step, for a vector of stages.
  struct Review {
    Mask finite, same_sign, is_smooth, is_short, has_converged;
    Vec safe_length;  // of the next step
  };

  void begin(const Segment& segment, const Segment::Root& root, Table roots, const Table* guess);
  bool advance(int first, Mask stages, int round);
  template <class Size>
  bool advance(int first, Mask stages, int round, Size size);
  template <class Size>
  Vec invert(int first, Mask open, Size size);
  template <class Size>
  Review review(int first, Vec determinant, Size size) const;
  template <class Size>
  void move_anchor(int first, Mask moved, Vec determinant, Size size);
  template <class Size>
  void finish(int first, Mask found, Mask failed, Size size);

  NewtonTables& tables_;
  // Rows of one number a stage. A length of 0 marks a point that has no anchor yet.
  Table length_, determinant_, is_open_, is_guess_;
  Table start_, reach_;  // the second is each unknown's largest size so far
  Table anchor_, direction_, residual_, jacobian_, sides_;  // at the anchor
  Vec *inverse_ = nullptr, *step_ = nullptr;                // at the present point
  Table roots_;                                             // from the present root's first row
  int size_ = 0, denominators_ = 0;
};

}  // namespace diffmpc
