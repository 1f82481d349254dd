// Finds out whether an iterate sits on a kink or a guarded branch of the model.
//
// There the derivatives describe one side at most. At u = 0, relu(u) - relu(-u) has a slope of zero
// and u |u| has no curvature, so the KKT conditions can hold at a point that is no minimum.
#pragma once

#include "nlp/iterates.hpp"
#include "nlp/nudge.hpp"

namespace diffmpc {

class Kinks {
 public:
  Kinks(Nlp& nlp, Iterates& iterates, Arena& arena);

  // Both look at the present iterate, which must be linearised, and overwrite the trial.
  // Whether some switch of the model is next to changing.
  bool are_near(Nudge::Reach reach);
  // Whether the model's derivatives mispredict small moves. Kinks that cancel or do not matter
  // pass.
  bool mislead(Nudge::Reach reach);

  // Of the last test.
  const Units& units() const { return units_; }

 private:
  void choose_units();
  bool mispredicts_trial();

  Nlp& nlp_;
  Iterates& iterates_;
  Units units_;
  Table here_, ahead_, behind_;  // the switches
  Table move_, predicted_, predicted_rows_;
};

}  // namespace diffmpc
