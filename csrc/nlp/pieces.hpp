// Which piece of the model an iterate is on.
//
// Each kink has a row, whose value s is zero on the kink. The model is on the upper piece where s
// exceeds the iterate's *threshold*. That lies within a tolerance of zero, on the far side, so an
// iterate on a kink keeps its piece whatever the rounding errors in s.
//
// On its piece the model is smooth, and the row is the inequality that keeps the iterate there. The
// kink's *price* is how much the Lagrangian's slope in s rises across it. So with a multiplier mu,
//
//   0 <= mu <= price
//
// says that neither piece has a way down. Seen from the other piece, the multiplier is price - mu.
// A kink with a negative price is concave, and holds nothing.
#pragma once

#include "qp/limits.hpp"

namespace diffmpc {

struct Iterate;

// A table of the rows, or an empty one for a problem with no kinks.
inline Table kink_table(const Problem& problem, Arena& arena) {
  return Table(arena, problem.has_kinks ? problem.dims.rows : 0, problem.dims.stride);
}

class Pieces {
 public:
  Pieces(const Problem& problem, Arena& arena);

  // The price of a kink that has no row just now: it is rounded here, or out of reach.
  static constexpr double kNoPrice = -kInfinity;

  // Chooses the upper piece wherever there is a choice.
  void start(const Iterate& iterate) const;
  // Sets a block's thresholds, so that `side` prevails within `band` of each kink.
  void prefer(const Iterate& iterate, int block, Vec side, Vec band) const;

  // To be called once the model has been evaluated. A kink whose side has changed gets its entry of
  // `opposite`, or else zero, for a multiplier. Returns whether that changed any multiplier.
  bool settle(const Iterate& iterate, const Table* opposite) const;
  // Sets the gaps of the kinks' rows.
  void measure(const Iterate& iterate) const;
  // A kink's slope need not be finite in a branch that is not taken.
  void drop_infinite_slopes(Table row_jacobian) const;

  Table is_kink;
  // Where hard rows allow only one side: its sign, times how far an iterate may stray from it.
  Table confinement;

 private:
  const Problem& problem_;
};

}  // namespace diffmpc
