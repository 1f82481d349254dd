// How far an iterate is from satisfying the KKT conditions.
#pragma once

#include "nlp/nlp.hpp"

namespace diffmpc {

struct KktError {
  // The largest residual. An inequality with distance t and multiplier mu contributes
  // |t mu - tau| / max(t, mu), which without smoothing is the smaller of the two.
  double absolute;
  // The largest residual over its own tolerance. For feasibility that is `tolerance`. For
  // stationarity it is tolerance * min(1, curvature * max(1, |z|)), so that a cost which is small
  // throughout does not pass too early.
  double relative;
  // The same with the tolerances widened to what rounding allows at this iterate's size.
  double relaxed;
  double infeasibility;  // the largest violation of the dynamics or of a row that the QP heeds
  // The largest violation of a hard row that no control can move, which `relative` leaves out.
  double immovable;
};

KktError kkt_error(const Nlp& nlp, const Iterate& iterate, double tau, double tolerance);

}  // namespace diffmpc
