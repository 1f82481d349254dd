// How each row's multiplier and slacks respond to a small change, at a solution.
//
// Differentiating t mu = tau on a side, and s nu = tau on its slack, leaves springs in series:
//
//   d mu = spring * e + follow * f,     d s = follow * e - yield * f,
//
// where e = sign * (d row - d bound) and f = d l1 + s d l2. Without smoothing the springs are at
// their limits: zero on a free side, infinite on an active one, and l2 on a violated one.
#pragma once

#include "nlp/sizes.hpp"

namespace diffmpc {

class RowLaws {
 public:
  RowLaws(const Nlp& nlp, Arena& arena);

  // Which of the rows at their bounds count as held there.
  enum class Held {
    kFirmly,    // those whose multiplier would move them by more than the tolerance
    kPressed,   // those with any multiplier
    kTouching,  // all
  };

  void set(const Iterate& iterate, double tau, const Tolerances& tolerances, Held held);

  // The multiplier nu of a smoothed slack, or zero where too many of its digits cancel.
  static Vec slack_multiplier(const Limits& limits, int block, Vec slack, Vec mu) {
    constexpr double kLeastShare = 1e-6;
    const Vec nu = limits.l1[block] + limits.l2[block] * slack - mu;
    return only(nu > kLeastShare * mu, nu);
  }

  // An infinite spring cannot be factorised. The rungs are finite stand-ins to try in turn, whose
  // error iterative refinement removes.
  int rungs() const { return any_spring_ ? 4 : 1; }
  static constexpr int kStiffestRung = 2;
  void choose_stiffness(int rung);

  bool delicate = false;  // rows may be nearly dependent
  Table spring;           // of the row: the sum over its sides
  Sides share;            // of each side in that sum
  Sides follow, yield;
  // With them, a correction to a multiplier is  stiffness * (row's miss) - leak * (its excess).
  Table stiffness, leak, rigidity;

 private:
  const Nlp& nlp_;
  bool any_spring_ = false;
};

}  // namespace diffmpc
