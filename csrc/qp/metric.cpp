// A flat variable has no curvature of note. A move by its own size is then taken to cost the
// problem's typical cost scale. Its size is the least move that would matter somewhere: to the
// cost, to a row or to a state.
#include "qp/metric.hpp"

#include <cmath>

namespace diffmpc {
namespace {

// Curvature is negligible if, over the variable's whole span, it adds this share of what the slope
// does, or the square of this share of the problem's typical cost scale.
constexpr double kNegligible = 1e-9;
// Bounds beyond this multiple of the present values are taken to be loose ones.
constexpr double kFarthest = 100;
// A state that is this much smaller than the others can make it is small by accident.
constexpr double kAccident = 1e-4;
// Over the horizon, an idle control moves no state by more than this share of its size.
constexpr double kIdle = 0.1;

}  // namespace

void read_diagonal(const Problem& problem, Table hessian, double* out) {
  std::fill_n(out, problem.dims.nz(), 0.0);
  for_each_diagonal(problem, hessian, [&](int variable, const double* values, int, int count) {
    out[variable] +=
        sum_stages(count, [=](int k) { return abs(load(values + k)); }) / problem.dims.stages;
  });
}

Metric::Metric(const Matrices& matrices, const Limits& limits, Arena& arena)
    : matrices_(matrices), limits_(limits), problem_(matrices.problem) {
  for (double** array : {&values, &sizes_, &found_, &own_, &inherited_, &limit_, &is_time_}) {
    *array = arena.take<double>(problem_.dims.nz());
  }
  row_reach_ = arena.take<double>(problem_.dims.rows);
}

void Metric::read_matrices() {
  read_diagonal(problem_, matrices_.gauss_newton, found_);
  for (bool everywhere = true; inherit(everywhere);) everywhere = false;
}

// A variable also feels the curvature of the states that it moves. Returns whether a variable that
// had none got some.
bool Metric::inherit(bool everywhere) {
  const Dimensions& dims = problem_.dims;
  std::copy_n(found_, dims.nz(), own_);
  std::fill_n(inherited_, dims.nz(), 0.0);
  for (const Segment& segment : problem_.segments) {
    for (int entry = 0; entry < int(segment.jacobian.size()); ++entry) {
      const auto [row, column] = segment.jacobian[entry];
      if (!everywhere && own_[column] > 0) continue;
      const double* const slopes = matrices_.jacobian.row(entry) + segment.first;
      const double squares =
          sum_stages(segment.count, [=](int k) { return load(slopes + k) * load(slopes + k); });
      inherited_[column] += squares * own_[dims.nu + row];
    }
  }
  bool reached_more = false;
  for (int j = 0; j < dims.nz(); ++j) {
    reached_more |= own_[j] == 0 && inherited_[j] > 0;
    found_[j] += inherited_[j] / dims.stages;
  }
  return reached_more;
}

// What the slopes gain over the variables' present values, or over the shortest span if that is not
// much more, or no more than the curvature holds. Failing both, what the curvature does.
double Metric::typical_cost_scale(Extents extents) const {
  double present = 0, across = kInfinity, curved = 0, curved_across = kInfinity;
  for (int j = 0; j < problem_.dims.nz(); ++j) {
    const double slope = extents.gradient[j], z = extents.z[j], span = limits_.span[j];
    present = std::max(present, slope * z);
    if (slope > 0) across = std::min(across, slope * span);
    curved = std::max(curved, found_[j] * z * z);
    if (found_[j] > 0) curved_across = std::min(curved_across, found_[j] * span * span);
  }
  if (across < kInfinity)
    present = std::clamp(across, present, std::max(kFarthest * present, curved));
  for (const double cost_scale : {present, across, curved, curved_across}) {
    if (cost_scale > kLeastCostScale && cost_scale < kInfinity) return cost_scale;
  }
  return 0;
}

// Where the variables with a slope are all at zero, the nearest thing that stops one of them.
double Metric::cost_scale_at_zero(Extents extents, Table rows, double typical) {
  find_limits(extents, kInfinity, &rows);
  double nearest = kInfinity, curved = 0, per_unit = 0;
  for (int j = 0; j < problem_.dims.nz(); ++j) {
    const double slope = extents.gradient[j];
    if (slope > 0) nearest = std::min(nearest, slope * limit_[j]);
    if (values[j] > 0) curved = std::max(curved, slope * slope / values[j]);
    per_unit = std::max({per_unit, slope, values[j]});
  }
  if (nearest < kInfinity && typical > 0) nearest = std::min(nearest, typical);
  for (const double cost_scale : {nearest, typical, curved, per_unit}) {
    if (cost_scale > kLeastCostScale && cost_scale < kInfinity) return cost_scale;
  }
  return 1;
}

bool Metric::complete(Extents extents, Table rows) {
  const int nz = problem_.dims.nz();
  double cost_scale = typical_cost_scale(extents);
  bool any_flat = false, has_moved = false;
  for (int j = 0; j < nz; ++j) {
    const double span = limits_.span[j];
    const double noticeable = std::max(extents.gradient[j] * span, kNegligible * cost_scale);
    const bool negligible = span < kInfinity && found_[j] * span * span < kNegligible * noticeable;
    values[j] = negligible ? 0 : found_[j];
    any_flat |= values[j] == 0;
    has_moved |= extents.gradient[j] * extents.z[j] > kLeastCostScale;
  }
  linear_cost = {};
  if (!any_flat) return false;

  extents.z = without_accidents(extents);
  if (!has_moved) cost_scale = cost_scale_at_zero(extents, rows, cost_scale);
  find_limits(extents, cost_scale);
  for (int j = 0; j < nz; ++j) {
    const double size = size_of(j, extents) > 0 ? size_of(j, extents) : 1;
    sizes_[j] = values[j] > 0 ? std::sqrt(cost_scale / values[j]) : size;
  }
  for (int j = 0; j < nz; ++j) {
    is_time_[j] = 0;
    if (values[j] > 0) continue;
    values[j] = cost_scale / (sizes_[j] * sizes_[j]);
    if (extents.gradient[j] == 0 || !problem_.is_chosen_first(j)) continue;
    linear_cost.exists = true;
    is_time_[j] = j >= problem_.dims.nu || is_idle(j);
    linear_cost.may_collapse |= is_time_[j] > 0;
  }
  linear_cost.is_time = is_time_;
  return true;
}

// Whether a control barely moves the states, as the length of a step does at rest.
bool Metric::is_idle(int control) const {
  for (const Segment& segment : problem_.segments) {
    for (int entry = 0; entry < int(segment.jacobian.size()); ++entry) {
      const auto [row, column] = segment.jacobian[entry];
      if (column != control) continue;
      const double move = segment.count * largest_in(matrices_.jacobian, entry, segment);
      if (move * sizes_[control] > kIdle * sizes_[problem_.dims.nu + row]) return false;
    }
  }
  return true;
}

// A flat state that is all but zero would otherwise make all that moves it seem as small.
double* Metric::without_accidents(Extents extents) {
  const Dimensions& dims = problem_.dims;
  std::copy_n(extents.z, dims.nz(), sizes_);
  for (int pass = 0, news = 1; std::exchange(news, 0) && pass < dims.nx; ++pass) {
    for (const Segment& segment : problem_.segments) {
      for (int entry = 0; entry < int(segment.jacobian.size()); ++entry) {
        const auto [row, column] = segment.jacobian[entry];
        const int state = dims.nu + row;
        if (values[state] > 0 || extents.z[state] == 0 || state == column) continue;
        const double span = column < dims.nu ? limits_.span[column] : kInfinity;
        const double reach = largest_in(matrices_.jacobian, entry, segment) *
                             (sizes_[column] == 0 && span < kInfinity ? span : sizes_[column]);
        if (sizes_[state] >= kAccident * reach) continue;
        sizes_[state] = reach;
        ++news;
      }
    }
  }
  return sizes_;
}

double Metric::size_of(int variable, Extents extents) const {
  return std::max(extents.z[variable], limit_[variable] < kInfinity ? limit_[variable] : 0);
}

void Metric::find_limits(Extents extents, double cost_scale, const Table* rows) {
  for (int j = 0; j < problem_.dims.nz(); ++j) {
    limit_[j] =
        values[j] > 0 ? std::sqrt(cost_scale / values[j]) : cost_scale / extents.gradient[j];
  }
  for (bool news = true; news;) {
    news = limit_through_rows(extents, rows);
    news |= limit_through_dynamics(extents);
    news = news || follow_dynamics(extents);
  }
}

// Returns whether the variable had no limit before, and has one now.
bool Metric::tighten(int variable, double limit) {
  if (!(limit > 0 && limit < limit_[variable])) return false;
  return std::exchange(limit_[variable], limit) == kInfinity;
}

bool Metric::limit_through_rows(Extents extents, const Table* rows) {
  bool news = false;
  for (const Segment& segment : problem_.segments) {
    for (int row = 0; row < segment.rows; ++row) {
      row_reach_[row] = largest_in(limits_.magnitude, row, segment);
      if (rows) row_reach_[row] = std::max(row_reach_[row], largest_in(*rows, row, segment));
    }
    const int entries = int(segment.row_jacobian.size());
    auto slope = [&](int entry) { return largest_in(matrices_.row_jacobian, entry, segment); };
    for (int entry = 0; entry < entries; ++entry) {
      const auto [row, column] = segment.row_jacobian[entry];
      if (limit_[column] == kInfinity) continue;
      // A flat variable's own limit would hide the row's bound from it.
      if (values[column] == 0 && row_reach_[row] > 0) continue;
      row_reach_[row] = std::max(row_reach_[row], slope(entry) * size_of(column, extents));
    }
    for (int entry = 0; entry < entries; ++entry) {
      const auto [row, column] = segment.row_jacobian[entry];
      if (values[column] == 0) news |= tighten(column, row_reach_[row] / slope(entry));
    }
  }
  return news;
}

bool Metric::limit_through_dynamics(Extents extents) {
  bool news = false;
  for (const Segment& segment : problem_.segments) {
    for (int entry = 0; entry < int(segment.jacobian.size()); ++entry) {
      const auto [row, column] = segment.jacobian[entry];
      const int state = problem_.dims.nu + row;
      if (values[column] > 0 || state == column) continue;
      const double slope = largest_in(matrices_.jacobian, entry, segment);
      news |= tighten(column, size_of(state, extents) / slope);
    }
  }
  return news;
}

// A state that matters to nothing is as large as the others can make it over the horizon.
bool Metric::follow_dynamics(Extents extents) {
  const Dimensions& dims = problem_.dims;
  std::fill_n(inherited_, dims.nz(), 0.0);
  for (const Segment& segment : problem_.segments) {
    for (int entry = 0; entry < int(segment.jacobian.size()); ++entry) {
      const auto [row, column] = segment.jacobian[entry];
      const int state = dims.nu + row;
      if (limit_[state] < kInfinity || state == column) continue;
      const double slope = largest_in(matrices_.jacobian, entry, segment);
      inherited_[state] += segment.count * slope * size_of(column, extents);
    }
  }
  bool news = false;
  for (int j = dims.nu; j < dims.nz(); ++j) news |= tighten(j, inherited_[j]);
  return news;
}

}  // namespace diffmpc
