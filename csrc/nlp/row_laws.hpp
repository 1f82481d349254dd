// How each row's multiplier and slacks respond to a small change, at a solution.
//
// Differentiating t mu = tau on a side, and s nu = tau on its slack, leaves springs in series:
//
//   d mu = spring * e + follow * f,     d s = follow * e - yield * f,
//
// where e = sign * (d row - d bound) and f = d l1 + s d l2. Without smoothing the springs are at
// their limits: zero on a free side, infinite on an active one, and l2 on a violated one.
#pragma once

#include "nlp/nlp.hpp"

namespace diffmpc {

class RowLaws {
 public:
  RowLaws(const Nlp& nlp, Arena& arena);

  // With `firm_only`, a row that its multiplier barely presses against its bound counts as free.
  void set(const Iterate& iterate, double tau, double tolerance, bool firm_only = false);

  // An infinite spring cannot be factorised. The rungs are finite stand-ins to try in turn, whose
  // error iterative refinement removes.
  int rungs() const { return any_spring_ ? 4 : 1; }
  void choose_stiffness(int rung);

  Table spring;  // of the row: the sum over its sides
  Sides share;   // of each side in that sum
  Sides follow, yield;
  // With them, a correction to a multiplier is  stiffness * (row's miss) - leak * (its excess).
  Table stiffness, leak, rigidity;

 private:
  const Nlp& nlp_;
  bool any_spring_ = false;
};

}  // namespace diffmpc
