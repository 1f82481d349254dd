#include "nlp/regularity.hpp"

#include "nlp/perturbation.hpp"
#include "qp/augmented_rows.hpp"

namespace diffmpc {
namespace {

// Where sigma * schur >= kLargeSigma, a row is held as by a bound.
constexpr double kLargeSigma = 1e4;
// A pivot below this share of the curvature may be rounding error.
constexpr double kSafePivot = 1e-5;
// One below this share is likely to be.
constexpr double kRoundedPivot = 1e-12;
// The share of a random gradient that a solve may leave. Along a flat direction it leaves all.
constexpr double kDualResidual = 1e-5;
// The share by which one more Newton step may change the multipliers, which shape the Hessian.
constexpr double kSettled = 1e-4;
// A variable that has moved by less than this many units has moved by rounding alone.
constexpr double kUnmoved = 1e-6;

}  // namespace

Regularity::Regularity(Nlp& nlp, Iterates& iterates, Arena& arena)
    : nlp_(nlp),
      iterates_(iterates),
      complementarity_(nlp, arena),
      kkt_(nlp, complementarity_, arena) {}

void Regularity::hold(Held held) {
  complementarity_.set(iterates_.present, iterates_.smoothing(), iterates_.tolerances, held);
}

Task<bool> Regularity::curves_upwards(double damping) {
  hold(Held::kFirmly);
  nlp_.system.gradient.fill(0);
  nlp_.system.defect.fill(0);
  for (level_ = 0; level_ < complementarity_.levels(); ++level_) {
    complementarity_.choose_rho(level_);
    const bool definite =
        co_await nlp_.system.factorise_and_solve(complementarity_.weight, damping, false);
    if (definite) co_return true;
  }
  co_return false;
}

Task<Regularity::Kind> Regularity::classify(bool shown_by_qp, const Filter& filter) {
  bool strict = shown_by_qp;
  if (!strict) strict = co_await curves_upwards();
  const double pivot = nlp_.system.smallest_pivot;
  const double least = nlp_.problem.range_over_pivots(nlp_.scaling.curvature).first;

  // With no higher terms, a flat direction leads to points that are as good, and no better.
  if (nlp_.problem.piecewise_quadratic) {
    bool is_sure = strict && (shown_by_qp || level_ == 0) && pivot >= kSafePivot * least;
    if (strict && !is_sure) is_sure = co_await is_held_firmly();
    if (is_sure) co_return Kind::kStrictMinimum;
    const bool semidefinite = co_await curves_upwards(KktSolver::kTieBreak);
    co_return semidefinite ? Kind::kTie : strict ? Kind::kStrictMinimum : Kind::kNoMinimum;
  }

  if (strict && pivot <= kRoundedPivot * least) strict = co_await is_held_firmly();
  if (strict) co_return Kind::kStrictMinimum;
  const double objective = filter.objective(iterates_.present, iterates_.smoothing());
  if (!has_left_cold_start()) degenerate_objective_ = std::min(degenerate_objective_, objective);
  const double tied = kValley * iterates_.tolerances.cost_scale;
  bool in_valley = objective < degenerate_objective_ - tied && every_choice_acts();
  if (in_valley) in_valley = co_await curves_upwards(kValley);
  co_return in_valley ? Kind::kTie : Kind::kNoMinimum;
}

// Whether every control has. Symmetry often makes that start a saddle of higher order, as for a car
// that must shunt to move sideways, and then it only looks like a valley.
bool Regularity::has_left_cold_start() const {
  for (int j = 0; j < nlp_.problem.dims.own_controls; ++j) {
    if (iterates_.present.extents.z[j] <= kUnmoved * iterates_.units.variable[j]) return false;
  }
  return true;
}

// False if rounding alone has made a pivot positive.
Task<bool> Regularity::is_held_firmly() {
  hold(Held::kFirmly);
  kkt_.reset();
  return solves_random_gradient();
}

// A control or free state that has no effect at all is on a plateau of the model, such as a dead
// zone.
bool Regularity::every_choice_acts() const {
  const Dimensions& dims = nlp_.problem.dims;
  const Table effect = nlp_.system.gradient;
  effect.fill(0);
  for (const Segment& segment : nlp_.problem.segments) {
    auto add = [&](const Pattern& pattern, Table values) {
      for (int entry = 0; const auto [row, column] : pattern) {
        for (int k = segment.first; k < segment.first + segment.count; ++k) {
          const double size = std::fabs(values.at(entry, k));
          const bool stays = &pattern == &segment.jacobian && column == dims.nu + row;
          if (!stays) effect.at(column, k) += size;
          if (&pattern == &segment.hessian) effect.at(row, k) += size;
        }
        ++entry;
      }
    };
    add(segment.jacobian, nlp_.matrices.jacobian);
    add(segment.hessian, nlp_.matrices.hessian);
    for (int j = 0; j < segment.own_controls(); ++j) {
      for (int k = segment.first; k < segment.first + segment.count; ++k) {
        if (effect.at(j, k) == 0 && iterates_.present.gradient.at(j, k) == 0) return false;
      }
    }
  }
  return std::ranges::all_of(nlp_.problem.free_states, [&](int i) {
    const int j = dims.nu + i;
    return largest_in_row(effect.row(j), dims.stages) + iterates_.present.extents.gradient[j] > 0;
  });
}

Task<bool> Regularity::has_derivatives(bool converged, bool factorised) {
  const Iterate& at = iterates_.present;
  if (converged && factorised && !Bends::any_uncertain(at.bends)) {
    hold(Held::kTouching);
    if (is_plainly_regular()) co_return true;
  }
  // The very system that the derivatives will solve, less any curvature that may be illusory.
  if (!nlp_.linearise(at, true, Bends::Curvature::kCertain)) co_return false;
  iterates_.measure_error();
  hold(Held::kPressed);
  kkt_.reset();
  bool regular = co_await solves_random_gradient();
  regular &= kkt_.had_margin();
  if (regular && converged) regular = co_await multipliers_are_settled();
  if (!regular) co_return false;

  // A row that merely touches its bound is held on one side of the kink.
  hold(Held::kTouching);
  kkt_.reset();
  co_return co_await rows_move_independently();
}

// Bounds on different controls cannot depend on each other.
bool Regularity::is_plainly_regular() const {
  const Iterate& at = iterates_.present;
  Vec largest_sigma{};
  for (int i = 0; i < at.y.blocks; ++i) {
    // Other than a control's first bounds.
    const Mask other = (nlp_.relaxable[i] + nlp_.stated_soft[i] > 0) | nlp_.is_kink(i);
    largest_sigma =
        max(only(other, complementarity_.sigma[i] * nlp_.scaling.schur[i]), largest_sigma);
  }
  const double most = nlp_.problem.range_over_pivots(nlp_.scaling.curvature).second;
  return max_of(largest_sigma) < kLargeSigma && nlp_.system.smallest_pivot > kSafePivot * most &&
         squared_dual_norm(nlp_, at.lambda, at.y) <= kHugeMultipliers * iterates_.units.cost_scale;
}

void Regularity::clear_system() {
  for (Table table : {kkt_.gradient, kkt_.defect, kkt_.target, kkt_.base}) table.fill(0);
}

Task<bool> Regularity::solves_random_gradient() {
  const Problem& problem = nlp_.problem;
  const Scaling& scaling = nlp_.scaling;
  clear_system();
  Pseudorandom random;
  auto draw = [&](int j, int k) {
    kkt_.gradient.at(j, k) =
        random.with_sign() * scaling.root_curvature[j] * scaling.inverse_root_stage_scale.data[k];
  };
  for (const Segment& segment : problem.segments) {
    for (int j = 0; j < segment.own_controls(); ++j) {
      for (int k = segment.first; k < segment.first + segment.count; ++k) draw(j, k);
    }
  }
  for (const int i : problem.free_states) draw(problem.dims.nu + i, 0);
  const bool accurate = co_await kkt_.solve();
  co_return accurate&& kkt_.dual_residual() <= kDualResidual;
}

// Dependent rows cannot follow targets that are chosen at random.
Task<bool> Regularity::rows_move_independently() {
  clear_system();
  Pseudorandom random;
  for (int place = 0; place < kkt_.target.size(); ++place) {
    if (complementarity_.sigma.data[place] == 0) continue;
    kkt_.target.data[place] = random.with_sign() * std::sqrt(nlp_.scaling.schur.data[place]);
  }
  const bool accurate = co_await kkt_.solve();
  co_return accurate&& kkt_.had_margin();
}

// With nearly dependent rows, a point can meet the tolerance with quite the wrong multipliers.
Task<bool> Regularity::multipliers_are_settled() {
  const Iterate& at = iterates_.present;
  clear_system();
  kkt_.gradient.copy(at.stationarity);
  kkt_.defect.copy(at.defect);
  kkt_.target.assign([&](int i) {
    const Mask exact = (splat(iterates_.smoothing()) == 0) | ~nlp_.limits.is_smoothed(i);
    const Mask is_upper = complementarity_.share[1][i] > 0.5;  // the larger of two shares of 1
    const Vec miss = is_upper ? at.gap[1][i] + at.slack[1][i] : -at.gap[0][i] - at.slack[0][i];
    return only(exact & (complementarity_.sigma[i] > 0), miss);
  });
  const bool accurate = co_await kkt_.solve();
  const double share = std::max(kSettled, std::sqrt(iterates_.tolerances.stated));
  const double cost_scale =
      std::max(squared_dual_norm(nlp_, at.lambda, at.y), iterates_.units.cost_scale);
  co_return accurate&& squared_dual_norm(nlp_, kkt_.lambda, kkt_.y) <= share * share * cost_scale;
}

}  // namespace diffmpc
