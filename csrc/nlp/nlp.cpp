#include "nlp/nlp.hpp"

namespace diffmpc {
namespace {

// A bound this large is no bound.
constexpr double kHuge = 1e20;

}  // namespace

Iterate::Iterate(const Problem& problem, Arena& arena) : bends(problem, arena) {
  const Dimensions& dims = problem.dims;
  for (Table* table : {&z, &gradient, &stationarity}) *table = Table(arena, dims.nz(), dims.stride);
  for (Table* table : {&lambda, &defect}) *table = Table(arena, dims.nx, dims.stride);
  for (Table* table : {&y, &rows}) *table = row_table(problem, arena);
  for (Table* table : {&thresholds, &prices, &spacings}) *table = kink_table(problem, arena);
  for (Sides* sides : {&mu, &slack, &interior, &gap}) *sides = row_sides(problem, arena);
  for (double** values : {&extents.z, &extents.gradient, &extents.stationarity, &extents.defect}) {
    *values = arena.take<double>(dims.nz());
  }
  roots = Table(arena, problem.most([](const Segment& s) { return s.root_rows; }), dims.stride);
}

void Iterate::copy(const Iterate& other) const {
  z.copy(other.z);
  lambda.copy(other.lambda);
  bends.slopes.copy(other.bends.slopes);
  bends.secant_share.copy(other.bends.secant_share);
  thresholds.copy(other.thresholds);
  for (int s = 0; s < 2; ++s) {
    mu[s].copy(other.mu[s]);
    slack[s].copy(other.slack[s]);
    interior[s].copy(other.interior[s]);
  }
}

Nlp::Nlp(const Problem& problem, const SweepPrograms& sweeps, double* registers, Arena& arena)
    : problem(problem),
      evaluator(problem, sweeps, registers, arena),
      limits(problem, arena),
      pieces(problem, arena),
      bends(problem, evaluator, arena),
      stated_soft(row_table(problem, arena)),
      relaxable(row_table(problem, arena)),
      matrices(problem, arena),
      scaling(matrices, limits, arena),
      system(matrices, scaling, arena),
      stage_costs(arena, 1, problem.dims.stride) {
  for (std::size_t place = 0; place < problem.row_flags.size(); ++place) {
    const std::uint8_t flags = problem.row_flags[place];
    if (!(flags & kRowApplies)) continue;
    limits.applies.data[place] = 1;
    stated_soft.data[place] = (flags & kRowSoft) != 0;
    limits.movable.data[place] = (flags & kRowMovable) != 0;
    relaxable.data[place] = 1 - stated_soft.data[place];
  }
  limits.unsmoothed = pieces.is_kink;
  for (int i = 0; i < pieces.is_kink.blocks; ++i) relaxable[i] -= pieces.is_kink[i];
  // One pair of bounds on a control or free state can always be met, and the model may rely on it.
  for (const Structure& block : problem.blocks) {
    std::vector<bool> bounded(block.nu);
    for (const auto [row, variable] : block.bounds) {
      const int position = block.positions[variable];
      if (position >= block.nu || bounded[position]) continue;
      bounded[position] = true;
      std::fill_n(relaxable.row(row) + block.first, block.count, 0.0);
    }
  }
  evaluator.bind(kJacobian, matrices.jacobian);
  evaluator.bind(kRowJacobian, matrices.row_jacobian);
}

std::optional<Status> Nlp::begin() {
  const Inputs& inputs = evaluator.inputs;
  if (std::exchange(checked_version_, evaluator.shared_version()) != evaluator.shared_version()) {
    shared_finite_ = all_finite(inputs.shared) && evaluator.invalid_array() < 0;
  }
  if (!shared_finite_) return Status::kNotFinite;
  for (Table table : {inputs.stage, inputs.x0, inputs.smoothing}) {
    if (!all_finite(table)) return Status::kNotFinite;
  }
  if (tau() < 0 || inputs.kink_width() < 0 || !serves_width()) return Status::kInvalidInput;

  evaluator.bind(kLower, limits.bound[0]);
  evaluator.bind(kUpper, limits.bound[1]);
  evaluator.bind(kL1, limits.l1);
  evaluator.bind(kL2, limits.l2);
  evaluator.bind(kConfinement, pieces.confinement);
  if (evaluator.run(&Segment::limits, true) || !limits_known_) limits_status_ = read_limits();
  limits_known_ = true;
  return limits_status_;
}

std::optional<Status> Nlp::read_limits() {
  Vec not_finite{}, crossed{}, negative{};
  for (int i = 0; i < limits.applies.blocks; ++i) {
    const Mask applies = limits.applies[i] > 0, soft = stated_soft[i] > 0;
    const Vec lower = applies ? limits.bound[0][i] : splat(-kInfinity);
    const Vec upper = applies ? limits.bound[1][i] : splat(kInfinity);
    const Vec l1 = limits.l1[i] = only(soft, limits.l1[i]);
    const Vec l2 = limits.l2[i] = only(soft, limits.l2[i]);
    not_finite += only((lower != lower) | (upper != upper) | ~(abs(l1 + l2) < kInfinity), splat(1));
    crossed += only((lower > upper) | (lower >= kHuge) | (upper <= -kHuge), splat(1));
    negative += only(min(l1, l2) < 0, splat(1));
    limits.bound[0][i] = lower > -kHuge ? lower : (lower != lower ? lower : splat(-kInfinity));
    limits.bound[1][i] = upper < kHuge ? upper : (upper != upper ? upper : splat(kInfinity));
  }
  measure_bounds();
  drop_bounds_under_equalities();
  limits.soft.copy(stated_soft);
  classify_rows();
  if (sum_of(not_finite) > 0) return Status::kNotFinite;
  if (sum_of(negative) > 0) return Status::kInvalidInput;
  if (sum_of(crossed) > 0) return Status::kInfeasible;
  return std::nullopt;
}

void Nlp::measure_bounds() {
  const auto [lower, upper] = limits.bound;
  auto size_of = [](Vec bound) { return only(abs(bound) < Limits::kDistant, abs(bound)); };
  limits.magnitude.assign([&](int i) { return max(size_of(lower[i]), size_of(upper[i])); });
  std::fill_n(limits.span, problem.dims.nz(), kInfinity);
  for (const Segment& segment : problem.segments) {
    for (const auto [row, variable] : segment.bounds) {
      const int last = segment.first + segment.count - 1;
      const double width = upper.at(row, last) - lower.at(row, last);
      if (!(width > 0 && width < Limits::kDistant) || stated_soft.at(row, last) > 0) continue;
      const double span = largest_in(limits.magnitude, row, segment);
      if (span > 0) limits.span[variable] = std::min(limits.span[variable], span);
    }
  }
}

// A bound on which an equality of the same variable sits adds nothing. It would only make the
// multipliers ambiguous, and leave no interior for smoothing.
void Nlp::drop_bounds_under_equalities() {
  const auto [lower, upper] = limits.bound;
  for (const Segment& segment : problem.segments) {
    for (const auto& [row, other] : segment.overlaps) {
      for (int k = segment.first; k < segment.first + segment.count; ++k) {
        const double value = lower.at(row, k);
        if (value != upper.at(row, k) || lower.at(other, k) == upper.at(other, k)) continue;
        if (stated_soft.at(row, k) + stated_soft.at(other, k) > 0) continue;
        if (lower.at(other, k) == value) lower.at(other, k) = -kInfinity;
        if (upper.at(other, k) == value) upper.at(other, k) = kInfinity;
      }
    }
  }
}

void Nlp::classify_rows() {
  Vec inequalities{};
  for (int i = 0; i < limits.applies.blocks; ++i) {
    const Vec lower = limits.bound[0][i], upper = limits.bound[1][i];
    limits.equality[i] = only(lower == upper, 1 - limits.soft[i]);
    inequalities += only((lower > -kInfinity) | (upper < kInfinity), 1 - limits.equality[i]);
  }
  limits.any_inequality = sum_of(inequalities) > 0;
  limits.any_soft = largest(limits.soft) > 0;
  limits.may_conflict = !elastic_ && !is_zero(relaxable);
}

void Nlp::set_elastic(double penalty, Table weights) {
  limits.soft.copy(stated_soft);
  if (penalty > 0) limits.soft.add(1, relaxable);
  limits.l1.assign([&](int i) {
    return stated_soft[i] > 0 ? limits.l1[i] : penalty * weights[i] * relaxable[i];
  });
  elastic_ = penalty > 0;
  classify_rows();
}

void Nlp::bind(const Iterate& iterate) {
  evaluator.bind_iterate(iterate.z, iterate.lambda, iterate.y, iterate.roots, iterate.thresholds);
}

void Nlp::select(const Iterate& iterate, const Iterate* near) {
  iterate.y.assign([&](int i) { return iterate.mu[1][i] - iterate.mu[0][i]; });
  bind(iterate);
  evaluator.find_roots(iterate.roots, near ? &near->roots : nullptr);
}

// Returns whether the gradient is finite.
bool Nlp::measure(Iterate& iterate) const {
  const auto [lower, upper] = limits.bound;
  const auto [below, above] = iterate.gap;
  const Table rows = iterate.rows;
  Mask violated{};
  for (int i = 0; i < rows.blocks; ++i) {
    const Vec value = rows[i], left = below[i] = value - lower[i],
              right = above[i] = upper[i] - value;
    violated |= min(left, right) < 0;
  }
  iterate.violates = any(violated);
  pieces.measure(iterate);
  find_extents(iterate.z, problem.dims.nz(), iterate.extents.z);
  return find_extents(iterate.gradient, problem.dims.nz(), iterate.extents.gradient);
}

void Nlp::restore(Iterate& iterate) {
  if (problem.has_bends) return void(evaluate(iterate, &iterate));
  select(iterate, &iterate);
  measure(iterate);
}

void Nlp::bind_values(const Iterate& iterate) {
  evaluator.bind(kCost, stage_costs);
  evaluator.bind(kGradient, iterate.gradient);
  evaluator.bind(kStationarity, iterate.stationarity);
  evaluator.bind(kDefect, iterate.defect.data + 1);
  evaluator.bind(kRows, iterate.rows);
  evaluator.bind(kPrices, iterate.prices);
  evaluator.bind(kSpacings, iterate.spacings);
  evaluator.bind(kBendArguments, iterate.bends.arguments);
  evaluator.bind(kBendPrices, iterate.bends.prices);
  evaluator.bind(kBendDensities, iterate.bends.densities);
}

bool Nlp::evaluate(Iterate& iterate, const Iterate* near, const Table* opposite) {
  select(iterate, near);
  bind_values(iterate);
  evaluator.run(&Segment::values);
  if (problem.has_kinks && pieces.settle(iterate, opposite)) {
    select(iterate, &iterate);
    evaluator.run(&Segment::values);
    pieces.settle(iterate, nullptr);
  }

  bool finite = measure(iterate);
  // A given state's multiplier is whatever makes it stationary.
  for (const int i : problem.given_states) {
    const double residual = std::exchange(iterate.stationarity.at(problem.dims.nu + i, 0), 0.0);
    finite &= std::isfinite(residual);
    if (finite) iterate.lambda.at(i, 0) += residual;
  }
  finite &= find_extents(iterate.stationarity, problem.dims.nz(), iterate.extents.stationarity);
  finite &= find_extents(iterate.defect, problem.dims.nx, iterate.extents.defect);
  finite &= all_finite(iterate.rows);

  Vec penalty{};
  for (int s = 0; limits.any_soft && s < 2; ++s) {
    const Table slack = iterate.slack[s];
    for (int i = 0; i < slack.blocks; ++i) {
      penalty += slack[i] * (limits.l1[i] + limits.l2[i] * slack[i] / 2);
    }
  }
  iterate.penalty = sum_of(penalty);
  iterate.cost = sum_stages(problem.dims.stages, [&](int k) { return load(stage_costs.data + k); });
  return finite && std::isfinite(iterate.cost + iterate.penalty);
}

bool Nlp::has_values(const Iterate& iterate) const {
  return std::isfinite(iterate.cost) && all_finite(iterate.defect) && all_finite(iterate.rows);
}

void Nlp::evaluate_switches(const Iterate& iterate, Table out) {
  bind(iterate);
  evaluator.bind(kSwitches, out);
  evaluator.run(&Segment::switches);
}

void Nlp::bound_rounding(const Iterate& iterate, const Iterate& out) {
  bind(iterate);
  bind_values(out);
  evaluator.bound_rounding();
}

bool Nlp::has_singular_slope(const Iterate& iterate, const Inputs& chosen) {
  bind(iterate);
  return evaluator.has_singular_slope(chosen);
}

bool Nlp::linearise(const Iterate& iterate, bool exact, Bends::Curvature of_bends) {
  if (problem.has_bends) bends.freeze(iterate.bends, of_bends);
  exact = exact && !problem.gauss_newton_is_exact;
  bind(iterate);
  evaluator.bind(kHessian, matrices.gauss_newton);
  matrices.hessian_version += evaluator.run(&Segment::gauss_newton, true);
  // Both programs write the Jacobians, so neither can be skipped after the other.
  evaluator.bind(kHessian, matrices.exact);
  const bool ran =
      evaluator.run(exact ? &Segment::exact : &Segment::first_order, !exact && !was_exact_);
  if (ran && problem.has_kinks) pieces.drop_infinite_slopes(matrices.row_jacobian);
  matrices.jacobian_version += ran;
  matrices.hessian_version += exact || was_exact_;
  choose_hessian(exact);
  was_exact_ = exact;
  return scaling.update(iterate.extents, iterate.gradient, iterate.rows);
}

// Without the curvature of the convex bends, a step would leap to and fro across them.
void Nlp::choose_hessian(bool exact) {
  matrices.hessian = exact || problem.has_bends ? matrices.exact : matrices.gauss_newton;
  if (exact || !problem.has_bends) return;
  matrices.exact.assign([&](int i) { return matrices.gauss_newton[i] + bends.convex_hessian[i]; });
  ++matrices.hessian_version;
}

bool Nlp::use_gauss_newton(const Iterate& iterate) {
  choose_hessian(false);
  ++matrices.hessian_version;
  return scaling.update(iterate.extents, iterate.gradient, iterate.rows);
}

bool Nlp::drop_infinite_curvature(const Iterate& iterate) {
  if (!all_finite(matrices.jacobian) || !all_finite(matrices.row_jacobian)) return false;
  zero_where_not_finite(matrices.gauss_newton);
  zero_where_not_finite(bends.convex_hessian);
  evaluator.shared_changed();  // so that the table is not taken for the program's last results
  return use_gauss_newton(iterate);
}

}  // namespace diffmpc
