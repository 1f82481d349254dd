// The complementarity conditions at a solution, linearised and solved for each row's multiplier.
//
// Differentiating t mu = tau on a side, and s nu = tau on its slack, gives
//
//   d mu = sigma * e + slack_slope * f,     d s = slack_slope * e - inverse_pivot * f,
//
// where e = sign * (d row - d bound) and f = d l1 + s d l2. On a hard side, sigma is the barrier
// weight mu / t. Without smoothing it is at a limit: zero on a free side, infinite on a held one,
// and l2 on a violated one.
#pragma once

#include "nlp/sizes.hpp"

namespace diffmpc {

// A distance or a slack with its multiplier, on the central path. Their product is tau, so each can
// be had from the other. The larger is known to more digits, and is the one that counts.
class CentralPair {
 public:
  CentralPair(Vec value, Vec dual, Vec schur, double tau)
      : value_(value), dual_(dual), dual_is_larger_(dual * schur > value), tau_(tau) {}
  // For a soft side's slack, whose multiplier is dropped where too many of its digits cancel.
  static CentralPair of_slack(const Limits& limits, int block, Vec slack, Vec mu, Vec schur,
                              double tau) {
    constexpr double kLeastShare = 1e-6;  // of mu
    const Vec nu = limits.l1[block] + limits.l2[block] * slack - mu;
    return {slack, only(nu > kLeastShare * mu, nu), schur, tau};
  }

  Vec value() const { return dual_is_larger_ ? tau_ / dual_ : value_; }
  Vec dual() const { return dual_is_larger_ ? dual_ : tau_ / value_; }
  // dual / value
  Vec sigma() const { return dual_is_larger_ ? dual_ * dual_ / tau_ : tau_ / (value_ * value_); }
  // The change of the value's logarithm, from the changes of both.
  Vec log_change(Vec of_value, Vec of_dual) const {
    return dual_is_larger_ ? -of_dual / dual_ : of_value / value_;
  }

 private:
  Vec value_, dual_;
  Mask dual_is_larger_;
  double tau_;
};

class Complementarity {
 public:
  Complementarity(const Nlp& nlp, Arena& arena);

  // Which of the rows at their bounds count as held there.
  enum class Held {
    kFirmly,    // those whose multiplier would move them by more than the tolerance
    kPressed,   // those with any multiplier
    kTouching,  // all
  };

  // `tau` is 0 unless some inequality is smoothed.
  void set(const Iterate& iterate, double tau, const Tolerances& tolerances, Held held);

  // An infinite sigma cannot be factorised. Each level is a rho to try in turn, whose error
  // iterative refinement removes.
  int levels() const { return any_sigma_ ? kLevels : 1; }
  static constexpr int kLevels = 4, kLevelOfLargestRho = 2;
  void choose_rho(int level);

  bool ill_conditioned = false;  // rows may be nearly dependent
  Table sigma;                   // of the row: the sum over its sides
  Sides share;                   // of each side in that sum
  Sides slack_slope, inverse_pivot;
  // See AugmentedRows.
  Table weight, decay, rho;

 private:
  const Nlp& nlp_;
  bool any_sigma_ = false;
};

}  // namespace diffmpc
