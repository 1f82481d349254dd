#include "nlp/kkt_solver.hpp"

#include "qp/springs.hpp"

namespace diffmpc {
namespace {

// Residuals relative to the solution: the aim, and what will do once refinement stops gaining.
constexpr double kAim = 1e-12, kAcceptable = 1e-10;
constexpr int kMaxRefinements = 25;
// Where rows are nearly dependent, a miss is a far larger error in the solution.
constexpr double kDelicateMiss = 1e5;

}  // namespace

KktSolver::KktSolver(Nlp& nlp, RowLaws& laws, Arena& arena) : nlp_(nlp), laws_(laws) {
  const Dimensions& dims = nlp.problem.dims;
  for (Table* table : {&gradient, &z}) *table = Table(arena, dims.nz(), dims.stride);
  for (Table* table : {&defect, &lambda}) *table = Table(arena, dims.nx, dims.stride);
  for (Table* table : {&target, &base, &y, &rows, &force_, &row_step_}) {
    *table = row_table(nlp.problem, arena);
  }
}

// Moves y as far as the laws want with z unchanged. The next step balances that.
void KktSolver::add_row_forces() {
  force_.assign([&](int i) {
    return laws_.stiffness[i] * (rows[i] - target[i]) - laws_.leak[i] * (y[i] - base[i]);
  });
  nlp_.matrices.add_rows_transposed(force_, nlp_.system.gradient);
}

void KktSolver::pose_first_step() {
  for (Table table : {y, rows}) table.fill(0);
  nlp_.system.gradient.copy(gradient);
  nlp_.system.defect.copy(defect);
  add_row_forces();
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
  y.assign([&](int i) { return y[i] + (force_[i] + laws_.stiffness[i] * row_step_[i]); });
}

// Both give the root of an energy. The table's rows are those of the variables from `first` on.
double KktSolver::largest_move(Table table, int first) const {
  return largest_weighted(table, first, nlp_.scaling.root_curvature,
                          nlp_.scaling.inverse_root_fading);
}

double KktSolver::largest_force(Table table, int first) const {
  return largest_weighted(table, first, nlp_.scaling.inverse_root_curvature,
                          nlp_.scaling.root_fading);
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

// Leaves the residual as the system's right-hand side. Sizes are in units of the square root of
// energy, which makes all entries comparable. Rows that contradict each other make y grow without
// limit, so y does not count towards the size that their residual is held against.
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

  double primal_size = std::max(largest_move(z, 0), largest_force(gradient, 0));
  double dual_size = largest_force(lambda, dims.nu);
  double primal_error = largest_move(dynamics, dims.nu);
  const double dual_error = largest_force(stationarity, 0);
  add_row_forces();
  Vec misses{}, forces{}, bases{};
  for (int i = 0; i < y.blocks; ++i) {
    const Vec compliance = nlp_.scaling.compliance[i], rigidity = laws_.rigidity[i];
    misses = max(force_[i] * force_[i] / (rigidity * rigidity * compliance), misses);
    forces = max(y[i] * y[i] * compliance, forces);
    const Vec pull = target[i] * min(laws_.stiffness[i] * compliance, 1);
    bases = max(max(base[i] * base[i] * compliance, pull * pull / compliance), bases);
    // A soft spring's miss is better read as an error in its force.
    const Vec soft_miss =
        force_[i] * laws_.leak[i] * only(laws_.spring[i] * compliance < 1e4, splat(1e-4));
    misses = max(soft_miss * soft_miss * compliance, misses);
  }
  primal_size = std::max(primal_size, std::sqrt(max_of(bases)));
  primal_error =
      std::max(primal_error, (laws_.delicate ? kDelicateMiss : 1) * std::sqrt(max_of(misses)));
  dual_size = std::max({dual_size, primal_size, std::sqrt(max_of(forces))});
  unbalanced_force_ = dual_error;
  constexpr double kTiny = 1e-290;
  return std::max(primal_error / (primal_size + kTiny), dual_error / (dual_size + kTiny));
}

bool KktSolver::had_margin() const {
  return error_ <= kAcceptable / 10 && rung_ != RowLaws::kStiffestRung;
}

Task<bool> KktSolver::solve() {
  NewtonSystem& system = nlp_.system;
  // Always from the first rung, so that an answer does not depend on those before it.
  for (int rung = 0; rung < laws_.rungs(); ++rung) {
    const bool factorise = rung != rung_;
    if (factorise) laws_.choose_stiffness(rung_ = rung);
    pose_first_step();
    const NewtonSystem::Request first =
        factorise ? system.factorise_and_solve(laws_.stiffness, damping_) : system.solve_again();
    const bool definite = co_await NewtonSystem::Request(first);
    if (!definite) continue;

    double previous = kInfinity;
    for (int refinement = 0; refinement < kMaxRefinements; ++refinement) {
      take_step(refinement == 0);
      if (laws_.delicate) {
        const Springs springs{laws_.stiffness, laws_.leak, target, base,   laws_.rigidity, z,
                              lambda,          rows,       y,      force_, row_step_};
        co_await springs.close_gaps(system);
      }
      const double error = error_ = measure_residual();
      const bool gaining = error < previous / 2;
      if (error <= kAim || (!gaining && error <= kAcceptable)) co_return true;
      if (!gaining) break;
      previous = error;
      co_await system.solve_again();
    }
  }
  co_return false;
}

}  // namespace diffmpc
