// Tells when the iterations have come to a halt at a kink or a jump of the model.
#pragma once

#include <optional>

#include "nlp/fault.hpp"
#include "nlp/filter.hpp"
#include "nlp/iterates.hpp"

namespace diffmpc {

class NonsmoothStall {
 public:
  NonsmoothStall(Nlp& nlp, Iterates& iterates, const Filter& filter, Arena& arena);

  // A smooth model has none, and nothing else here may be called.
  bool is_possible() const { return best_.has_value(); }

  // To be called at a start, and after each step. The second returns whether many line searches
  // have passed without a gain in the KKT error, the objective or the merit.
  void begin();
  bool record_step(bool searched);

  // Whether the model or its slopes jump close to the present iterate, along the last step. This
  // and the next overwrite the trial.
  bool blocks(const Direction& step);
  // After that has found a jump, the function that has it.
  Fault culprit(const Direction& step);

  // The iterate with the lowest merit so far.
  void copy_best_to(const Iterate& iterate) const { iterate.copy(*best_); }

 private:
  // In multiples of the step.
  struct Interval {
    double from, to;
  };

  bool jumps(double Units::Change::* kind, const Direction& step, Interval whole);
  // Evaluates `out` at that multiple of the step from the present iterate, with its multipliers.
  bool evaluate_at(double length, const Direction& step, Iterate& out);

  Nlp& nlp_;
  Iterates& iterates_;
  const Filter& filter_;
  std::optional<Iterate> best_, middle_, far_;
  Merit first_, of_best_;
  // What each of the three measures was when it last gained, since the line searches began.
  struct Marks {
    double error = kInfinity, objective = kInfinity;
    Merit merit;
  } marks_;
  int fruitless_ = 0;
  Interval jump_{};  // where the jump lies
};

}  // namespace diffmpc
