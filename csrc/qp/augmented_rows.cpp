#include "qp/augmented_rows.hpp"

namespace diffmpc {

// A plain correction first leaves only the slow combination, and another afterwards mends what the
// extrapolated one overshot in all the others.
Task<bool> Extrapolation::refine(NewtonSystem& system) const {
  for (int turn = 0; turn < 3; ++turn) {
    y_step.assign([&](int i) { return equations.update(i, rows, y); });
    system.gradient.fill(0);
    system.matrices.add_rows_transposed(y_step, system.gradient);
    system.defect.fill(0);
    co_await system.solve_again();
    system.matrices.rows_times(system.z, row_step);
    const double length = turn == 1 ? best_length() : 1;
    z.add(length, system.z);
    lambda.add(length, system.lambda);
    rows.add(length, row_step);
    y.assign(
        [&](int i) { return y[i] + length * (y_step[i] + equations.weight[i] * row_step[i]); });
  }
  co_return true;
}

// The length of the correction after which the next update is least.
double Extrapolation::best_length() const {
  constexpr double kLongest = 1e10;  // beyond this, it would magnify rounding errors
  Vec along{}, squares{};
  for (int i = 0; i < y_step.blocks; ++i) {
    const Vec of_row = equations.weight[i] * row_step[i];
    const Vec change = of_row - equations.decay[i] * (y_step[i] + of_row);
    along -= y_step[i] * change / equations.rho[i];
    squares += change * change / equations.rho[i];
  }
  const double length = sum_of(along) / sum_of(squares);
  return length > 1 ? std::min(length, kLongest) : 1;
}

}  // namespace diffmpc
