#include "qp/scaling.hpp"

#include <numeric>

namespace diffmpc {

Scaling::Scaling(const Problem& problem, Arena& arena)
    : problem(problem),
      compliance(arena, problem.dims.rows, problem.dims.stride),
      state_compliance_(arena, problem.dims.rows, problem.dims.stride) {
  for (double** values : {&metric, &curvature, &own_, &inherited_}) {
    *values = arena.take<double>(problem.dims.nz());
  }
  for (Table* table : {&fading, &root_fading, &inverse_root_fading}) {
    *table = Table(arena, 1, problem.dims.stride);
  }
}

// The mean size over the stages.
void Scaling::read_diagonal(Table hessian, double* out) const {
  std::fill_n(out, problem.dims.nz(), 0.0);
  for (const Segment& segment : problem.segments) {
    for (int entry = 0; entry < int(segment.hessian.size()); ++entry) {
      const auto [row, column] = segment.hessian[entry];
      if (row != column) continue;
      const double* const values = hessian.row(entry) + segment.first;
      out[row] += sum_stages(segment.count, [=](int k) { return abs(load(values + k)); }) /
                  problem.dims.stages;
    }
  }
}

// A variable also feels the curvature of the states that it moves. Returns whether a variable that
// had none got some.
bool Scaling::inherit(const Matrices& matrices, double* values, bool everywhere) {
  const Dimensions& dims = problem.dims;
  std::copy_n(values, dims.nz(), own_);
  std::fill_n(inherited_, dims.nz(), 0.0);
  for (const Segment& segment : problem.segments) {
    for (int entry = 0; entry < int(segment.jacobian.size()); ++entry) {
      const auto [row, column] = segment.jacobian[entry];
      if (!everywhere && own_[column] > 0) continue;
      const double* const slopes = matrices.jacobian.row(entry) + segment.first;
      const double squares =
          sum_stages(segment.count, [=](int k) { return load(slopes + k) * load(slopes + k); });
      inherited_[column] += squares * own_[dims.nu + row];
    }
  }
  bool reached_more = false;
  for (int j = 0; j < dims.nz(); ++j) {
    reached_more |= own_[j] == 0 && inherited_[j] > 0;
    values[j] += inherited_[j] / dims.stages;
  }
  return reached_more;
}

// For a variable with next to no curvature, a move by its own size is taken to cost what the
// steepest such move does. Returns whether there was one.
bool Scaling::fill_gaps(Table z, Table gradient) {
  const Dimensions& dims = problem.dims;
  const double highest = *std::max_element(metric, metric + dims.nz());
  const double negligible = 1e-9 * highest;
  if (*std::min_element(metric, metric + dims.nz()) > negligible) return false;
  double energy = 0;
  for (int j = 0; j < dims.nz(); ++j) {
    const double size = own_[j] = std::max(1.0, largest_in_row(z.row(j), dims.stages));
    const double* const slopes = gradient.row(j);
    const double slope = sum_stages(dims.stages, [=](int k) { return abs(load(slopes + k)); });
    energy = std::max(energy, slope / dims.stages * size);
  }
  if (energy == 0) energy = highest > 0 ? highest : 1;
  for (int j = 0; j < dims.nz(); ++j) {
    if (metric[j] <= negligible) metric[j] = std::max(metric[j], energy / (own_[j] * own_[j]));
  }
  return true;
}

void Scaling::measure_fading(Table hessian, Table gradient) {
  // Less than this is ordinary variation, which the margins of the tolerances cover.
  constexpr double kOrdinary = 1e2;
  const int stages = problem.dims.stages;
  auto add = [&](const double* values, int first, int count, double factor) {
    double* const sum = fading.data + first;
    assign_stages(sum, count,
                  [=](int k) { return load(sum + k) + factor * abs(load(values + first + k)); });
  };
  fading.fill(0);
  for (const Segment& segment : problem.segments) {
    for (int entry = 0; entry < int(segment.hessian.size()); ++entry) {
      const auto [row, column] = segment.hessian[entry];
      if (row == column) add(hessian.row(entry), segment.first, segment.count, 1 / metric[row]);
    }
  }
  if (is_zero(fading)) {
    for (int j = 0; j < problem.dims.nz(); ++j) add(gradient.row(j), 0, stages, 1);
  }

  const double mean = std::accumulate(fading.data, fading.data + stages, 0.0) / stages;
  int last = stages - 1;
  while (last > 0 && fading.data[last] == 0) --last;
  // The last stages may have no cost at all, and a stage answers for all that follow it.
  double ahead = fading.data[last];
  for (int k = stages - 1; k >= 0; --k) fading.data[k] = ahead = std::max(ahead, fading.data[k]);
  fading.assign(
      [&](int i) { return min(max(only(fading[i] > 0, mean / kOrdinary / fading[i]), 1), 1e100); });
  root_fading.assign([&](int i) { return sqrt(fading[i]); });
  inverse_root_fading.assign([&](int i) { return 1 / root_fading[i]; });
}

bool Scaling::update(const Matrices& matrices, Table z, Table gradient) {
  const std::pair versions{matrices.jacobian_version, matrices.hessian_version};
  if (versions_ == versions) return true;
  versions_ = {};
  const int nz = problem.dims.nz();
  read_diagonal(matrices.gauss_newton, metric);
  for (bool everywhere = true; inherit(matrices, metric, everywhere);) everywhere = false;
  const bool from_iterate = fill_gaps(z, gradient);
  read_diagonal(matrices.hessian, curvature);
  for (int j = 0; j < nz; ++j) curvature[j] = curvature[j] < metric[j] ? metric[j] : curvature[j];
  auto finite = [=](const double* values) {
    return std::isfinite(std::accumulate(values, values + nz, 0.0));
  };
  if (!finite(metric) || !finite(curvature)) return false;
  measure_fading(matrices.gauss_newton, gradient);
  if (!update_compliance(matrices)) return false;
  if (!from_iterate) versions_ = versions;
  return true;
}

bool Scaling::update_compliance(const Matrices& matrices) {
  compliance.fill(0);
  state_compliance_.fill(0);
  for (const Segment& segment : problem.segments) {
    for (int entry = 0; entry < int(segment.row_jacobian.size()); ++entry) {
      const auto [row, column] = segment.row_jacobian[entry];
      const double* const values = matrices.row_jacobian.row(entry) + segment.first;
      const Table table = column < problem.dims.nu ? compliance : state_compliance_;
      double* const sum = table.row(row) + segment.first;
      const double inverse = 1 / curvature[column], *const faded = fading.data + segment.first;
      assign_stages(sum, segment.count, [=](int k) {
        return load(sum + k) + inverse * load(faded + k) * load(values + k) * load(values + k);
      });
    }
  }
  if (!all_finite(compliance) || !all_finite(state_compliance_)) return false;
  // A row with no slope here, such as a circle at its centre, is treated as one of unit slope.
  const double fallback = 1 / *std::max_element(curvature, curvature + problem.dims.nz());
  compliance.assign([&](int i) {
    const Vec total = compliance[i] + state_compliance_[i];
    return total > 1e-100 * fallback ? total : splat(fallback);
  });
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
