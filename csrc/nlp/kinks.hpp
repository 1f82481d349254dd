// Finds out whether an iterate sits on a kink or a guarded branch of the model.
//
// There the derivatives describe one side at most. At u = 0, relu(u) - relu(-u) has a slope of zero
// and u |u| has no curvature, so the KKT conditions can hold at a point that is no minimum. A
// convex kink that has a row of its own leaves no such doubt: see Pieces.
#pragma once

#include "nlp/iterates.hpp"
#include "nlp/perturbation.hpp"

namespace diffmpc {

class Kinks {
 public:
  struct Probe {
    double length, share;
  };

  Kinks(Nlp& nlp, Iterates& iterates, Arena& arena);

  bool exist() const { return nlp_.problem.switches() > 0 || nlp_.problem.has_kinks; }

  // All look at the present iterate, which must be linearised, and overwrite the trial.
  // Whether some switch of the model is next to changing, apart from the kinks that hold it there.
  bool are_near(Perturbation::Reach reach);
  // Whether the model's derivatives mispredict some small move. Kinks that cancel or do not matter
  // pass.
  bool cast_doubt_on_minimum();
  // The next four go by what that has found.
  // If there is doubt, the variables' units in the probe that was mispredicted.
  const double* sizes_of_doubt() const { return units_.variable; }
  // Whether the kinks that seem to hold the iterate do not.
  bool prices_are_wrong();
  // The prices of kinks that hold the iterate depend on the side of any concave kink that has them
  // in its argument, so the other choices of sides need a try: so many of them.
  int count_other_sides() const;
  void take_other_sides(int choice) const;
  // Whether some derivative is right on neither side. With `is_suspect`, it looks in any case.
  bool spoil_derivatives(bool is_suspect);

 private:
  enum class Verdict { kSmooth, kOneSided, kWrong };

  Mask is_on_kink(int block) const;
  Mask is_held(int block) const;
  Vec price_as_distance(int block) const;
  Verdict examine(Perturbation::Reach reach);
  Verdict probe_in_units(Perturbation::Reach reach, Probe probe);
  void count_misses(Probe probe);

  Nlp& nlp_;
  Iterates& iterates_;
  Units units_;                  // each test chooses them anew
  Table here_, ahead_, behind_;  // the switches
  Table is_loose_;
  Table move_, predicted_, predicted_rows_;
  // How many probes mispredicted each residual.
  Table stationarity_misses_, defect_misses_, row_misses_;
  int cost_misses_ = 0;
  bool guarded_ = false;   // some switch changes whichever way the iterate moves
  bool on_ridge_ = false;  // a loose kink is concave, and another one holds
  bool loose_ = false;     // the iterate is on a kink that has a row, but is not held there
};

}  // namespace diffmpc
