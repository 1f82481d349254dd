#include "qp/scaling.hpp"

#include <numeric>

namespace diffmpc {

Scaling::Scaling(const Problem& problem, Arena& arena)
    : problem(problem),
      curvature(arena.take<double>(problem.dims.nz())),
      compliance(arena, problem.dims.rows, problem.dims.stride),
      state_compliance_(arena, problem.dims.rows, problem.dims.stride),
      own_(arena.take<double>(problem.dims.nz())),
      inherited_(arena.take<double>(problem.dims.nz())) {}

// A variable also feels the curvature of the states that it moves. Returns whether a variable that
// had none got some.
bool Scaling::inherit_curvature(const Matrices& matrices, bool everywhere) {
  const Dimensions& dims = problem.dims;
  std::copy_n(curvature, dims.nz(), own_);
  std::fill_n(inherited_, dims.nz(), 0.0);
  for (const Segment& segment : problem.segments) {
    for (int entry = 0; entry < int(segment.jacobian.size()); ++entry) {
      const auto [row, column] = segment.jacobian[entry];
      if (!everywhere && own_[column] > 0) continue;
      const double* const values = matrices.jacobian.row(entry) + segment.first;
      const double squares =
          sum_stages(segment.count, [=](int k) { return load(values + k) * load(values + k); });
      inherited_[column] += squares * own_[dims.nu + row];
    }
  }
  bool reached_more = false;
  for (int j = 0; j < dims.nz(); ++j) {
    reached_more |= own_[j] == 0 && inherited_[j] > 0;
    curvature[j] += inherited_[j] / dims.stages;
  }
  return reached_more;
}

void Scaling::estimate_curvature(const Matrices& matrices) {
  std::fill_n(curvature, problem.dims.nz(), 0.0);
  for (const Segment& segment : problem.segments) {
    for (int entry = 0; entry < int(segment.hessian.size()); ++entry) {
      const auto [row, column] = segment.hessian[entry];
      if (row != column) continue;
      const double* const values = matrices.hessian.row(entry) + segment.first;
      curvature[row] += sum_stages(segment.count, [=](int k) { return abs(load(values + k)); }) /
                        problem.dims.stages;
    }
  }
  bool everywhere = true;
  while (inherit_curvature(matrices, everywhere)) everywhere = false;
}

bool Scaling::update(const Matrices& matrices, Table gradient) {
  if (version_ == matrices.version) return true;
  estimate_curvature(matrices);
  double* const end = curvature + problem.dims.nz();
  if (!std::isfinite(std::accumulate(curvature, end, 0.0))) return false;

  double highest = 0, lowest = kInfinity;
  for (const double* value = curvature; value != end; ++value) highest = std::max(highest, *value);
  for (const double* value = curvature; value != end; ++value) {
    if (*value > 1e-14 * highest) lowest = std::min(lowest, *value);
  }
  if (highest == 0) lowest = largest(gradient) > 0 ? largest(gradient) : 1;
  std::replace_if(curvature, end, [=](double value) { return value < lowest; }, lowest);

  compliance.fill(0);
  state_compliance_.fill(0);
  for (const Segment& segment : problem.segments) {
    for (int entry = 0; entry < int(segment.row_jacobian.size()); ++entry) {
      const auto [row, column] = segment.row_jacobian[entry];
      const double* const values = matrices.row_jacobian.row(entry) + segment.first;
      const Table table = column < problem.dims.nu ? compliance : state_compliance_;
      double* const sum = table.row(row) + segment.first;
      const double inverse = 1 / curvature[column];
      assign_stages(sum, segment.count, [=](int k) {
        return load(sum + k) + inverse * load(values + k) * load(values + k);
      });
    }
  }
  if (!all_finite(compliance) || !all_finite(state_compliance_)) return false;
  // A row with no slope here, such as a circle at its centre, is treated as one of unit slope.
  const double fallback = 1 / std::max(highest, lowest);
  compliance.assign([&](int i) {
    const Vec total = compliance[i] + state_compliance_[i];
    return total > 1e-100 * fallback ? total : splat(fallback);
  });
  // The stand-in belongs to one problem, so it is not kept for the next.
  version_ = highest > 0 ? matrices.version : 0;
  return true;
}

void Scaling::row_stiffness(double on_controls, double on_states, Table out) const {
  const double of_controls = 1 / on_controls, of_states = 1 / on_states;
  out.assign([&](int i) {
    const Vec by_controls = compliance[i] - state_compliance_[i];
    return 1 / (by_controls * of_controls + state_compliance_[i] * of_states);
  });
}

}  // namespace diffmpc
