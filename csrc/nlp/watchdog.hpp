// Full steps without a line search, for as long as they keep lowering the KKT error now and then.
//
// In multiple shooting they often pass through wild iterates on a short way to a good minimum,
// which no monotone method would follow. If they stop paying, the solver returns to a safe iterate.
#pragma once

#include "nlp/iterates.hpp"

namespace diffmpc {

class Watchdog {
 public:
  Watchdog(const Problem& problem, Arena& arena) : safe_(problem, arena) {}

  void reset(bool enabled, const Iterates& iterates) {
    active_ = enabled;
    at_safe_iterate_ = true;
    first_error_ = best_error_ = iterates.error.scaled;
    strikes_ = 0;
  }

  bool is_active() const { return active_; }
  bool has_strayed() const { return active_ && !at_safe_iterate_; }

  // To be called after each full step. Returns whether they may go on.
  bool approves(const Iterates& iterates) {
    const double error = iterates.error.scaled;
    const bool better = error < kGain * best_error_ || iterates.error.relaxed <= 1;
    const bool safe = better && error <= kSafeReduction * first_error_;
    if (at_safe_iterate_ && !safe) safe_.copy(iterates.trial);
    at_safe_iterate_ = safe;
    if (better) best_error_ = error;
    strikes_ = better ? 0 : strikes_ + 1;
    return strikes_ <= kMaxStrikes && error <= kMaxGrowth * best_error_;
  }

  // Ends the full steps. Returns whether it replaced the iterate, which must then be evaluated.
  bool retreat(Iterate& iterate) {
    const bool strayed = has_strayed();
    if (strayed) iterate.copy(safe_);
    active_ = false;
    return strayed;
  }

 private:
  // A step is a strike unless  error < kGain * best error.  Full steps end after more than
  // kMaxStrikes in a row, or at once if  error > kMaxGrowth * best error.
  static constexpr double kGain = 0.9, kMaxGrowth = 1e4;
  static constexpr int kMaxStrikes = 5;
  // A best iterate is safe to return to if  error <= kSafeReduction * first error.
  static constexpr double kSafeReduction = 1e-3;

  Iterate safe_;
  bool active_ = false, at_safe_iterate_ = true;
  double first_error_ = 0, best_error_ = 0;
  int strikes_ = 0;
};

}  // namespace diffmpc
