#include "qp/springs.hpp"

namespace diffmpc {

// A plain correction first leaves only the slow combination, and another afterwards mends what the
// stretched one overshot in all the others.
Task<bool> Springs::close_gaps(NewtonSystem& system) const {
  for (int turn = 0; turn < 3; ++turn) {
    force.assign(
        [&](int i) { return stiffness[i] * (rows[i] - target[i]) - leak[i] * (y[i] - base[i]); });
    system.gradient.fill(0);
    system.matrices.add_rows_transposed(force, system.gradient);
    system.defect.fill(0);
    co_await system.solve_again();
    system.matrices.rows_times(system.z, row_step);
    const double length = turn == 1 ? best_stretch() : 1;
    z.add(length, system.z);
    lambda.add(length, system.lambda);
    rows.add(length, row_step);
    y.assign([&](int i) { return y[i] + length * (force[i] + stiffness[i] * row_step[i]); });
  }
  co_return true;
}

// The length of the correction after which the least force remains.
double Springs::best_stretch() const {
  constexpr double kLongest = 1e10;  // beyond this, it would stretch rounding errors
  Vec along{}, squares{};
  for (int i = 0; i < force.blocks; ++i) {
    const Vec pull = stiffness[i] * row_step[i], change = pull - leak[i] * (force[i] + pull);
    along -= force[i] * change / rigidity[i];
    squares += change * change / rigidity[i];
  }
  const double length = sum_of(along) / sum_of(squares);
  return length > 1 ? std::min(length, kLongest) : 1;
}

}  // namespace diffmpc
