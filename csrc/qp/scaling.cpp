#include "qp/scaling.hpp"

#include <numeric>

namespace diffmpc {

Scaling::Scaling(const Matrices& matrices, const Limits& limits, Arena& arena)
    : problem(matrices.problem),
      schur(row_table(problem, arena)),
      matrices_(matrices),
      limits_(limits),
      estimate_(matrices, limits, arena),
      schur_of_states_(row_table(problem, arena)) {
  metric = estimate_.values;
  for (double** values :
       {&curvature, &inverse_root_metric, &root_curvature, &inverse_root_curvature}) {
    *values = arena.take<double>(problem.dims.nz());
  }
  for (Table* table : {&stage_scale, &root_stage_scale, &inverse_root_stage_scale}) {
    *table = Table(arena, 1, problem.dims.stride);
  }
}

// Returns whether it had to read the gradient, for want of curvature.
bool Scaling::measure_stage_scale(Table gradient) {
  // Less than this is ordinary variation, which the margins of the tolerances cover.
  constexpr double kOrdinary = 1e2;
  constexpr double kLargest = 1e100;  // so that products with it stay in range
  const int stages = problem.dims.stages;
  auto add = [&](const double* values, int first, int count, double factor) {
    double* const sum = stage_scale.data + first;
    assign_stages(sum, count,
                  [=](int k) { return load(sum + k) + factor * abs(load(values + k)); });
  };
  stage_scale.fill(0);
  for_each_diagonal(problem, matrices_.gauss_newton,
                    [&](int variable, const double* values, int first, int count) {
                      add(values, first, count, 1 / metric[variable]);
                    });
  const bool linear = is_zero(stage_scale);
  for (int j = 0; linear && j < problem.dims.nz(); ++j) {
    add(gradient.row(j), 0, stages, inverse_root_metric[j]);
  }

  const double mean = std::accumulate(stage_scale.data, stage_scale.data + stages, 0.0) / stages;
  int last = stages - 1;
  while (last > 0 && stage_scale.data[last] == 0) --last;
  // The last stages may have no cost at all, and a stage answers for all that follow it.
  double ahead = stage_scale.data[last];
  for (int k = stages - 1; k >= 0; --k)
    stage_scale.data[k] = ahead = std::max(ahead, stage_scale.data[k]);
  stage_scale.assign([&](int i) {
    return min(max(only(stage_scale[i] > 0, mean / kOrdinary / stage_scale[i]), 1), kLargest);
  });
  has_stage_scale = largest(stage_scale) > 1;
  root_stage_scale.assign([&](int i) { return sqrt(stage_scale[i]); });
  inverse_root_stage_scale.assign([&](int i) { return 1 / root_stage_scale[i]; });
  return linear;
}

bool Scaling::update(Extents extents, Table gradient, Table rows) {
  const std::pair versions{matrices_.jacobian_version, matrices_.hessian_version};
  const bool same = std::exchange(versions_, versions) == versions;
  if (!same) estimate_.read_matrices();
  bool from_iterate = estimate_.complete(extents, rows);
  if (same && from_matrices_alone_ && !from_iterate) return true;

  from_matrices_alone_ = false;
  const int nz = problem.dims.nz();
  read_diagonal(problem, matrices_.hessian, curvature);
  for (int j = 0; j < nz; ++j) {
    curvature[j] = curvature[j] < metric[j] ? metric[j] : curvature[j];
    inverse_root_metric[j] = 1 / std::sqrt(metric[j]);
    root_curvature[j] = std::sqrt(curvature[j]);
    inverse_root_curvature[j] = 1 / root_curvature[j];
    if (!std::isfinite(metric[j] + curvature[j] + inverse_root_metric[j])) return false;
  }
  from_iterate |= measure_stage_scale(gradient);
  if (!update_schur()) return false;
  from_iterate |= replace_missing_slopes(extents, rows);
  from_matrices_alone_ = !from_iterate;
  return true;
}

bool Scaling::update_schur() {
  schur.fill(0);
  schur_of_states_.fill(0);
  for (const Segment& segment : problem.segments) {
    for (int entry = 0; entry < int(segment.row_jacobian.size()); ++entry) {
      const auto [row, column] = segment.row_jacobian[entry];
      const double* const values = matrices_.row_jacobian.row(entry) + segment.first;
      const Table table = column < problem.dims.nu ? schur : schur_of_states_;
      double* const sum = table.row(row) + segment.first;
      const double inverse = 1 / curvature[column], *const scale = stage_scale.data + segment.first;
      assign_stages(sum, segment.count, [=](int k) {
        return load(sum + k) + inverse * load(scale + k) * load(values + k) * load(values + k);
      });
    }
  }
  schur.add(1, schur_of_states_);
  return all_finite(schur);
}

double Scaling::typical_cost_scale(Extents extents) const {
  double cost_scale = estimate_.typical_cost_scale(extents);
  for (int j = 0; j < problem.dims.nz(); ++j) {
    cost_scale = std::max(cost_scale, extents.gradient[j] * extents.gradient[j] / metric[j]);
  }
  // Where nothing gives a size, the variables' own units must.
  return cost_scale > kLeastCostScale ? cost_scale
                                      : *std::max_element(metric, metric + problem.dims.nz());
}

// A row may have no slope here, as a circle has none at its centre. A move by its own size is then
// taken to cost the typical cost scale. Returns whether there was such a row.
bool Scaling::replace_missing_slopes(Extents extents, Table rows) {
  constexpr double kNoSlope = 1e-120;  // leaves room for the products with rho
  Vec missing{};
  for (int i = 0; i < schur.blocks; ++i) {
    missing += only(schur[i] <= kNoSlope, limits_.applies[i]);
  }
  const bool any = sum_of(missing) > 0;
  const double cost_scale = any ? typical_cost_scale(extents) : 1;
  schur.assign([&, inverse = 1 / cost_scale](int i) {
    const Vec size = limits_.applies[i] * max(abs(rows[i]), limits_.magnitude[i]);
    const Vec stand_in = inverse * size * size;
    return schur[i] > kNoSlope ? schur[i] : (stand_in > kNoSlope ? stand_in : splat(inverse));
  });
  return any;
}

void Scaling::choose_rho(double on_controls, double on_states, Table out) const {
  const double of_controls = 1 / on_controls, of_states = 1 / on_states;
  out.assign([&](int i) {
    const Vec by_controls = schur[i] - schur_of_states_[i];
    return 1 / (by_controls * of_controls + schur_of_states_[i] * of_states);
  });
}

}  // namespace diffmpc
