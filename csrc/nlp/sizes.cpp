#include "nlp/sizes.hpp"

namespace diffmpc {
namespace {

// A cost scale below this share of the other reading is taken for an accident.
constexpr double kAccident = 1e-8;

// out += |C| sizes
void add_row_moves(const Nlp& nlp, const double* sizes, Table out) {
  for (const Segment& segment : nlp.problem.segments) {
    for (int entry = 0; entry < int(segment.row_jacobian.size()); ++entry) {
      const auto [row, column] = segment.row_jacobian[entry];
      const double* const slopes = nlp.matrices.row_jacobian.row(entry) + segment.first;
      double* const sum = out.row(row) + segment.first;
      assign_stages(sum, segment.count, [=, size = sizes[column]](int k) {
        return load(sum + k) + size * abs(load(slopes + k));
      });
    }
  }
}

Vec violation(const Iterate& iterate, int i) { return max(-iterate.margin(i), 0); }

}  // namespace

CostScales::CostScales(const Nlp& nlp, const Iterate& iterate) {
  const Dimensions& dims = nlp.problem.dims;
  const Scaling& scaling = nlp.scaling;
  double largest_residual = 0, largest_value = 0;
  for (int j = 0; j < dims.nz(); ++j) {
    const double z = iterate.extents.z[j], metric = scaling.metric[j];
    const double slope = iterate.extents.gradient[j] * scaling.inverse_root_metric[j];
    const double defect = j < dims.nu ? 0 : iterate.extents.defect[j - dims.nu];
    largest_residual =
        std::max(largest_residual, std::max(slope * slope, metric * defect * defect));
    largest_value = std::max(largest_value, z * std::max(metric * z, iterate.extents.gradient[j]));
  }
  Vec of_rows{};
  for (int i = 0; iterate.violates && i < iterate.y.blocks; ++i) {
    const Vec excess = violation(iterate, i) * nlp.limits.movable[i];
    of_rows = max(excess * excess / scaling.schur[i], of_rows);
  }
  of_residuals = std::max(largest_residual, max_of(of_rows));
  of_values = largest_value;
  barrier = nlp.smoothing();
  if (of_residuals + of_values + barrier > kLeastCostScale) return;
  const double cost = std::fabs(iterate.cost);
  fallback = cost > kLeastCostScale ? cost : scaling.typical_cost_scale(iterate.extents);
}

double CostScales::cautious() const {
  const auto [less, more] = std::minmax(of_residuals, of_values);
  return std::max({less, kAccident * more, barrier, kLeastCostScale});
}

double CostScales::generous() const {
  return std::max(
      {of_residuals > kAccident * of_values ? of_residuals : of_values, barrier, fallback});
}

Units::Units(const Problem& problem, Arena& arena)
    : variable(arena.take<double>(problem.dims.nz())),
      inverse_variable(arena.take<double>(problem.dims.nz())),
      row(row_table(problem, arena)),
      inverse_row(row_table(problem, arena)) {
  row.fill(1);
}

void Units::set(const Nlp& nlp, const Iterate& iterate, double new_cost_scale) {
  cost_scale = new_cost_scale;
  const double root = std::sqrt(cost_scale);
  for (int j = 0; j < nlp.problem.dims.nz(); ++j) {
    variable[j] = root * nlp.scaling.inverse_root_metric[j];
    inverse_variable[j] = 1 / variable[j];
  }
  const Table moves = inverse_row;
  moves.assign([&](int i) { return abs(iterate.rows[i]) + violation(iterate, i); });
  add_row_moves(nlp, variable, moves);
  for (const Segment& segment : nlp.problem.segments) {
    for (int index = 0; index < segment.rows; ++index) {
      const double move = largest_in(moves, index, segment);
      const Vec unit =
          splat(move > 0 ? move : root * std::sqrt(largest_in(nlp.scaling.schur, index, segment)));
      assign_stages(row.row(index) + segment.first, segment.count, [=](int) { return unit; });
    }
  }
  inverse_row.assign([units = row](int i) { return 1 / units[i]; });
}

double Units::largest_defect(const Nlp& nlp, const Iterate& iterate) const {
  const Dimensions& dims = nlp.problem.dims;
  double defect = 0;
  for (int i = 0; i < dims.nx; ++i) {
    defect = std::max(defect, iterate.extents.defect[i] * inverse_variable[dims.nu + i]);
  }
  return defect;
}

Units::Change Units::largest_change(const Nlp& nlp, const Iterate& a, const Iterate& b) const {
  const Dimensions& dims = nlp.problem.dims;
  auto change_in = [&](Table Iterate::* table, int row) {
    const double *const left = (a.*table).row(row), *const right = (b.*table).row(row);
    return reduce_stages(
        dims.stages, [=](int k) { return abs(load(left + k) - load(right + k)); },
        [](Vec x, Vec y) { return max(x, y); });
  };
  double change = std::fabs(a.cost - b.cost) / cost_scale, of_slopes = 0;
  for (int j = 0; j < dims.nz(); ++j) {
    of_slopes =
        std::max(of_slopes, change_in(&Iterate::stationarity, j) * variable[j] / cost_scale);
    if (j < dims.nu) continue;
    change = std::max(change, change_in(&Iterate::defect, j - dims.nu) * inverse_variable[j]);
  }
  Vec of_rows{};
  for (int i = 0; i < a.rows.blocks; ++i) {
    const Vec difference = abs(a.rows[i] - b.rows[i]) * inverse_row[i];
    of_rows = max(only(~nlp.is_kink(i), difference), of_rows);
  }
  return {std::max(change, max_of(of_rows)), of_slopes};
}

Tolerances::Tolerances(const Problem& problem, double tolerance, Arena& arena)
    : stated(tolerance),
      size(arena.take<double>(problem.dims.nz())),
      row_size(row_table(problem, arena)),
      row(row_table(problem, arena)) {}

void Tolerances::set(const Nlp& nlp, const Iterate& iterate, double new_cost_scale) {
  cost_scale = new_cost_scale;
  const double root = std::sqrt(cost_scale);
  for (int j = 0; j < nlp.problem.dims.nz(); ++j) {
    size[j] = std::max(iterate.extents.z[j], root * nlp.scaling.inverse_root_metric[j]);
  }
  row_size.fill(kLeast);
  add_row_moves(nlp, size, row_size);
  row.assign([*this, values = iterate.rows](int i) {
    return of(row_size[i] = max(abs(values[i]), row_size[i]));
  });
}

}  // namespace diffmpc
