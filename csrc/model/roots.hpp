// Finds the unknowns w of an implicit integrator, at all stages of a segment at once.
//
// The integrator states a homotopy H(w, t) with H(0, 0) = 0, and wants H(w, 1) = 0. For collocation
// t is the fraction of the time step. There may be several roots. The one meant is where the path
// of roots from (0, 0) first reaches t = 1.
//
//   1. Newton's method at t = 1 starts from a guess, if there is one, and then from zero. It is
//      careful: it stops unless it contracts fast, as it would otherwise end on any root or none.
//   2. It is tried at ever smaller t, until it enters the path.
//   3. Pseudo-arclength continuation follows the path. Where a reactor ignites, t turns back for a
//      while, so a step is predicted along the tangent and corrected in the plane normal to it.
//   4. If the path breaks off, at a jump of the model or a pole of the scheme, the last resort is
//      Newton's method from zero without the care.
//
// A model can be nearly linear on both sides of a pole, so that a leap across it looks like fast
// contraction. So the search is wary at first: Newton's method fails where a denominator has
// changed its sign. Many do so harmlessly, as in sin(x) / x, so the shortest step along the path
// may cross. If a wary search that was held back finds no path, it starts again without regard to
// signs.
//
// Each unknown is measured against its own size |offset| + |w|, so units do not matter.
// simulation/roots.py is the same method in JAX.
//
// The roots' table is left with w and the inverse Jacobian M. The other tapes take k more steps
// w <- w - M H(w, 1) with M held fixed, which have the root's first k derivatives exactly.
#pragma once

#include "model/newton_tables.hpp"

namespace diffmpc {

class RootFinder {
 public:
  RootFinder(const Problem& problem, NewtonTables& tables, Arena& arena);

  // `evaluate` fills the NewtonTables from `roots` and t. Each of its `sides` is a denominator's
  // sign, times that at w = 0. A stage that fails gets NaN.
  // A root that is found from `guess`, which may be null, may lie off the path.
  template <class Evaluate>
  void solve(const Segment& segment, const Segment::Root& root, Table roots, const Table* guess,
             Evaluate evaluate) {
    begin(segment, root, roots, guess);
    const int end = segment.first + segment.count;
    for (bool open = true; std::exchange(open, false);) {
      evaluate();
      for (int first = segment.first; first < end; first += kLanes) {
        open |= advance(first, std::min(kLanes, end - first));
      }
    }
  }

 private:
  enum class Phase { kGuess, kEnter, kOrient, kFollow, kLastResort, kDone };
  enum class Outcome { kGoOn, kConverged, kFailed };

  // One stage's progress. Its vectors have an entry for each unknown, and then one for t.
  struct Search {
    int stage, lane;
    Phase phase;
    int attempts, iterations;  // runs of Newton's method, and iterations of the present one
    double *point, *step;      // Newton's iterate, and the step that led to it
    double determinant;
    bool oriented, negative;  // whether the determinant's sign at (0, 0) is known, and that sign
    bool wary, held_back;     // whether denominators must keep their signs, and whether one has not
    double* sides;            // at the anchor, or at w = 0

    double *anchor, *tangent;  // the last point on the path, and the direction there
    double* sizes;             // the largest so far, which are the units of `length`
    double length;
    bool orientation;  // the determinant's sign times that of dt, which is constant along a path
    bool landing;      // whether the present step ends at t = 1
  };

  void begin(const Segment& segment, const Segment::Root& root, Table roots, const Table* guess);
  bool advance(int first, int count);
  void solve_for(Table side, int first, Mask wanted, Vec* result) const;
  void write_inverse(int first, Mask wanted);
  void advance(Search& search, double determinant);
  Outcome iterate(Search& search, double determinant);
  void review_start(Search& search, bool converged);
  void review_step(Search& search, bool converged);
  void move_anchor(Search& search, double sign);
  void predict(Search& search);
  void give_up(Search& search, bool turned_back);
  void reset(Search& search, bool wary);
  bool crosses_pole(const Search& search) const;
  void start_from_zero(Search& search, Phase phase, double t);
  void finish(Search& search, bool found);
  void publish(const Search& search) const;
  void read_direction(const Search& search);
  double inner(const Search& search, const double* a, const double* b) const;

  NewtonTables& tables_;
  Vec *steps_ = nullptr, *velocities_ = nullptr, *jitters_ = nullptr;  // for H, slope and noise
  Search* searches_ = nullptr;
  double *vector_ = nullptr, *direction_ = nullptr;  // the second is (dw/dt, 1)
  Table roots_;                                      // from the present root's first row
  int size_ = 0, denominators_ = 0;
};

}  // namespace diffmpc
