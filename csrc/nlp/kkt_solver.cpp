#include "nlp/kkt_solver.hpp"

namespace diffmpc {
namespace {

// Residuals relative to the solution: the aim, and what will do once refinement stops gaining.
constexpr double kAim = 1e-12, kAcceptable = 1e-10;
// Refinement gains while  error < last error / kLeastGain.
constexpr double kLeastGain = 2;
constexpr int kMaxRefinements = 25;
// With  error <= kAcceptable / kMargin,  other right-hand sides are taken to be solvable too.
constexpr double kMargin = 10;
// Where  sigma * schur < kSmallSigma,  a row's miss also counts as an error in its multiplier, with
// the factor kMultiplierMiss.
constexpr double kSmallSigma = 1e4, kMultiplierMiss = 1e-4;
constexpr double kTiny = 1e-290;  // so that a solution of zero has an error of zero
// Where rows are nearly dependent, a miss is a far larger error in the solution.
constexpr double kIllConditionedMiss = 1e5;

}  // namespace

KktSolver::KktSolver(Nlp& nlp, Complementarity& complementarity, Arena& arena)
    : nlp_(nlp), complementarity_(complementarity) {
  const Dimensions& dims = nlp.problem.dims;
  for (Table* table : {&gradient, &z}) *table = Table(arena, dims.nz(), dims.stride);
  for (Table* table : {&defect, &lambda}) *table = Table(arena, dims.nx, dims.stride);
  for (Table* table : {&target, &base, &y, &rows, &y_step_, &row_step_}) {
    *table = row_table(nlp.problem, arena);
  }
}

// Updates y as if z stayed. The next step restores stationarity.
void KktSolver::add_multiplier_update() {
  y_step_.assign([&, equations = equations()](int i) { return equations.update(i, rows, y); });
  nlp_.matrices.add_rows_transposed(y_step_, nlp_.system.gradient);
}

void KktSolver::pose_first_step() {
  for (Table table : {y, rows}) table.fill(0);
  nlp_.system.gradient.copy(gradient);
  nlp_.system.defect.copy(defect);
  add_multiplier_update();
}

void KktSolver::take_step(bool is_first) {
  const NewtonSystem& system = nlp_.system;
  nlp_.matrices.rows_times(system.z, row_step_);
  if (is_first) {
    z.copy(system.z);
    lambda.copy(system.lambda);
  } else {
    z.add(1, system.z);
    lambda.add(1, system.lambda);
  }
  rows.add(1, row_step_);
  y.assign([&](int i) { return y[i] + (y_step_[i] + complementarity_.weight[i] * row_step_[i]); });
}

// Both are scaled norms. The table's rows are those of the variables from `first` on.
double KktSolver::primal_norm(Table table, int first) const {
  return largest_weighted(table, first, nlp_.scaling.root_curvature,
                          nlp_.scaling.inverse_root_stage_scale);
}

double KktSolver::dual_norm(Table table, int first) const {
  return largest_weighted(table, first, nlp_.scaling.inverse_root_curvature,
                          nlp_.scaling.root_stage_scale);
}

double KktSolver::largest_weighted(Table table, int first, const double* of_variable,
                                   Table of_stage) const {
  const Dimensions& dims = nlp_.problem.dims;
  Vec result{};
  for (int k = 0; k < dims.stages; k += kLanes) {
    Vec largest{};
    for (int j = first; j < dims.nz(); ++j) {
      largest = max(abs(load(table.row(j - first) + k)) * of_variable[j], largest);
    }
    result = max(only(first_lanes(dims.stages - k), largest * load(of_stage.data + k)), result);
  }
  return max_of(result);
}

// Leaves the residual as the system's right-hand side. Sizes are scaled norms, in which all
// entries are comparable. Rows that contradict each other make y grow without limit, so y does not
// count towards the size that their residual is held against.
double KktSolver::measure_residual() {
  const Matrices& matrices = nlp_.matrices;
  const Dimensions& dims = nlp_.problem.dims;
  const Table stationarity = nlp_.system.gradient, dynamics = nlp_.system.defect;
  stationarity.copy(gradient);
  matrices.add_hessian(z, stationarity);
  matrices.add_dynamics_transposed(lambda, stationarity);
  matrices.add_rows_transposed(y, stationarity);
  dynamics.copy(defect);
  matrices.add_dynamics(z, dynamics);
  if (!all_finite(stationarity) || !all_finite(dynamics)) return kInfinity;

  double primal_size = std::max(primal_norm(z, 0), dual_norm(gradient, 0));
  double dual_size = dual_norm(lambda, dims.nu);
  double primal_error = primal_norm(dynamics, dims.nu);
  const double dual_error = dual_norm(stationarity, 0);
  add_multiplier_update();
  Vec misses{}, multipliers{}, bases{};
  for (int i = 0; i < y.blocks; ++i) {
    const Vec schur = nlp_.scaling.schur[i], rho = complementarity_.rho[i];
    misses = max(y_step_[i] * y_step_[i] / (rho * rho * schur), misses);
    multipliers = max(y[i] * y[i] * schur, multipliers);
    const Vec shift = target[i] * min(complementarity_.weight[i] * schur, 1);
    bases = max(max(base[i] * base[i] * schur, shift * shift / schur), bases);
    const Vec soft_miss =
        y_step_[i] * complementarity_.decay[i] *
        only(complementarity_.sigma[i] * schur < kSmallSigma, splat(kMultiplierMiss));
    misses = max(soft_miss * soft_miss * schur, misses);
  }
  primal_size = std::max(primal_size, std::sqrt(max_of(bases)));
  primal_error =
      std::max(primal_error, (complementarity_.ill_conditioned ? kIllConditionedMiss : 1) *
                                 std::sqrt(max_of(misses)));
  dual_size = std::max({dual_size, primal_size, std::sqrt(max_of(multipliers))});
  dual_residual_ = dual_error;
  return std::max(primal_error / (primal_size + kTiny), dual_error / (dual_size + kTiny));
}

bool KktSolver::had_margin() const {
  return error_ <= kAcceptable / kMargin && level_ != Complementarity::kLevelOfLargestRho;
}

Task<bool> KktSolver::solve() {
  NewtonSystem& system = nlp_.system;
  // Always from the first level, so that an answer does not depend on those before it.
  for (int level = 0; level < complementarity_.levels(); ++level) {
    const bool factorise = level != level_;
    if (factorise) complementarity_.choose_rho(level_ = level);
    pose_first_step();
    const NewtonSystem::Request first =
        factorise ? system.factorise_and_solve(complementarity_.weight, damping_)
                  : system.solve_again();
    const bool definite = co_await NewtonSystem::Request(first);
    if (!definite) continue;

    double previous = kInfinity;
    for (int refinement = 0; refinement < kMaxRefinements; ++refinement) {
      take_step(refinement == 0);
      if (complementarity_.ill_conditioned) {
        const Extrapolation extrapolation{equations(), z, lambda, rows, y, y_step_, row_step_};
        co_await extrapolation.refine(system);
      }
      const double error = error_ = measure_residual();
      const bool gaining = error < previous / kLeastGain;
      if (error <= kAim || (!gaining && error <= kAcceptable)) co_return true;
      if (!gaining) break;
      previous = error;
      co_await system.solve_again();
    }
  }
  co_return false;
}

}  // namespace diffmpc
