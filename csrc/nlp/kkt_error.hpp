// How far an iterate is from satisfying the KKT conditions.
//
// Each measure is the largest of the residuals, under weights of its own. An inequality with
// distance t and multiplier mu has the residual |t mu - tau| / max(t, mu), which without smoothing
// is the smaller of the two.
#pragma once

#include "nlp/sizes.hpp"

namespace diffmpc {

struct KktError {
  double absolute;  // in the user's units, to be reported
  double scaled;    // in the fixed Units, to judge progress by
  // Over its own tolerance. For a dual residual that is the stated one, or less if the residual
  // would move its variable or row by more than the tolerance there.
  double relative;
  // The same with the tolerances widened to what rounding allows at this iterate's size.
  double relaxed;
  double infeasibility;  // the largest violation of the dynamics or of a row that the QP heeds
  // The largest violation of a hard row that no control can move, which the others leave out.
  double immovable;
};

// `tau` is 0 unless some inequality is smoothed.
KktError kkt_error(const Nlp& nlp, const Iterate& iterate, double tau, const Units& units,
                   const Tolerances& tolerances);

// The square of the multipliers' scaled norm. Those of the rows count `row_factor` times.
double squared_dual_norm(const Nlp& nlp, Table lambda, Table y, double row_factor = 1);

// Whether a hard row that no control can move is violated.
bool breaks_immovable_row(const Nlp& nlp, const Iterate& iterate, const Tolerances& tolerances);

}  // namespace diffmpc
