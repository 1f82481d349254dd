// Curvature for the rounded kinks.
//
// A *bend* has r(t) in place of |t|, which differs from it for |t| < 1: see kinks/rounded.py. Its
// *price* is the Lagrangian's slope in r, so it adds price * r''(t) t' t'^T to the Hessian. That is
// huge within the bend and zero outside, so Newton's method would leap to and fro across it.
//
// As in the primal-dual method of Chan, Golub and Mulet (1999), each bend therefore carries its
// slope as a variable of its own, which follows the linearisation of r' and stays within [-1, 1].
// Where it disagrees with r'(t), a convex bend gets up to twice the curvature r'(t) / t, with which
// a step goes no further than to its middle. As the steps die down, the Hessian becomes exact. A
// long step passes many knots of a table, so it gets their mean curvature as well.
#pragma once

#include "model/evaluator.hpp"

namespace diffmpc {

class Bends {
 public:
  // What an iterate has. Each table has a row for each bend.
  struct State {
    State(const Problem& problem, Arena& arena);
    Table arguments, prices, densities, slopes;
    Table secant_share;  // of the mean curvature: one number, which falls from 1 with the steps
  };
  static constexpr double kOwnSlope = 2;  // for a slope that agrees with the argument

  enum class Curvature {
    kExact,
    kForStep,
    kCertain,  // none for a bend that the iterate is within the tolerance of leaving
  };

  Bends(const Problem& problem, Evaluator& evaluator, Arena& arena);

  // Fills the tables that the matrices' tapes read.
  void freeze(const State& state, Curvature curvature) const;
  static bool any_uncertain(const State& state);
  // Sets the slopes at the end of a step, whose `size` is relative to the variables'.
  static void advance(const State& from, const State& to, double size);

  Table convex_hessian;  // the convex bends' part, laid out as the Hessians are

 private:
  Table is_above_, slopes_, intercepts_, convex_weights_, concave_weights_;
};

}  // namespace diffmpc
