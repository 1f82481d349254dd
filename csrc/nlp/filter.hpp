// Decides whether a step is progress, by the filter of Waechter and Biegler (2006): it must lower
// the objective or the infeasibility, and be no worse in both than an earlier iterate.
#pragma once

#include "nlp/sizes.hpp"

namespace diffmpc {

// The l1 merit function at an iterate. The weight of its infeasibility errs on the high side.
struct Merit {
  double value() const { return objective + weight * infeasibility; }
  // By how much it is the lower, with one weight for both.
  double lead_over(const Merit& other) const {
    return other.objective - objective +
           std::max(weight, other.weight) * (other.infeasibility - infeasibility);
  }

  double objective = kInfinity, infeasibility = 0, weight = 0;
};

class Filter {
 public:
  Filter(const Nlp& nlp, const Units& units) : nlp_(nlp), units_(units) {}

  // To be called when the objective changes.
  void reset() {
    forget();
    fresh_ = true;
  }
  void forget() { count_ = 0; }

  // Starts a line search. `tau` is 0 unless some inequality is smoothed.
  void begin(const Iterate& iterate, const Direction& step, double tau);
  // If it accepts, the search is over.
  bool accepts(const Iterate& trial, double length);

  // With penalties and barrier terms.
  double objective(const Iterate& iterate, double tau) const {
    return measure(iterate, tau).objective;
  }
  Merit merit(const Iterate& iterate, double tau) const;

  bool made_less_feasible() const { return last_.infeasibility >= start_.infeasibility; }
  // What the objective's linear model promises for the whole step.
  double promised_decrease() const { return decrease_; }

 private:
  static constexpr int kCapacity = 32;  // then a new entry replaces the oldest

  struct Measures {
    double objective;      // with penalties and barrier terms
    double infeasibility;  // the sum of all violations, each in its unit
  };

  Measures measure(const Iterate& iterate, double tau) const;
  double weight_of_infeasibility(const Iterate& iterate) const;
  double slope(const Iterate& iterate, const Direction& step) const;

  const Nlp& nlp_;
  const Units& units_;
  std::array<Measures, kCapacity> entries_;
  int count_ = 0;
  bool fresh_ = true;
  Measures start_{}, last_{};
  double tau_ = 0, decrease_ = 0, small_ = 0, ceiling_ = 0;
};

}  // namespace diffmpc
