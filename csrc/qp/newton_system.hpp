// The linear system that every method here comes down to. With W = C' diag(row weights) C,
//
//   (H + W + damping * diag(metric)) z + D' lambda + gradient = 0
//   x_0 = defect_0,    x_{k+1} = J_k z_k + defect_{k+1},
//
// where D is the matrix of the second line, less the rows of free states. A back end solves it by
// the classic Riccati recursion, which needs the Hessian to be positive definite only on the null
// space of D.
#pragma once

#include <coroutine>

#include "qp/matrices.hpp"
#include "qp/scaling.hpp"

namespace diffmpc {

struct NewtonSystem {
  NewtonSystem(const Matrices& matrices, const Scaling& scaling, Arena& arena)
      : matrices(matrices), scaling(scaling) {
    const Problem& problem = matrices.problem;
    const Dimensions& dims = problem.dims;
    const int entries = problem.most([](const Segment& s) { return s.weights.size(); });
    row_weights_ = Table(arena, dims.rows, dims.stride);
    weights = Table(arena, entries, dims.stride);
    for (Table* table : {&gradient, &z}) *table = Table(arena, dims.nz(), dims.stride);
    for (Table* table : {&defect, &lambda}) *table = Table(arena, dims.nx, dims.stride);
  }

  struct Request {
    NewtonSystem& system;
    bool await_ready() const { return false; }
    void await_suspend(std::coroutine_handle<> caller) { system.waiting = caller; }
    bool await_resume() const { return system.smallest_pivot > 0; }
  };

  // Both give whether every pivot was positive. If not, z and lambda mean nothing.
  Request factorise_and_solve(Table row_weights, double new_damping, bool with_lambda = true) {
    // Problems that share constant matrices often share their factors too.
    const std::pair versions{matrices.jacobian_version, matrices.hessian_version};
    const bool was_damped = damping > 0;
    const bool all_changed = std::exchange(versions_, versions) != versions || was_damped ||
                             scaling.adds_curvature(new_damping);
    changed_stages = all_changed ? matrices.problem.dims.stages : count_changed(row_weights);
    wants_lambda = with_lambda;
    damping = new_damping;
    if (wants_factors()) {
      ++factorisations;
      factorised_stages += changed_stages;
      row_weights_.copy(row_weights);
      matrices.weigh_rows(row_weights, weights);
    }
    return {*this};
  }
  Request solve_again() {
    changed_stages = 0;
    wants_lambda = true;
    return {*this};
  }

  const Matrices& matrices;
  const Scaling& scaling;
  // A back end never clears the spare places of z and lambda. A table that is swapped in for one of
  // them must have zeros there, or one problem's NaN would reach all later ones.
  Table gradient, defect;     // given
  Table z, lambda;            // found
  double smallest_pivot = 0;  // or 0 if one failed
  std::uint64_t factorisations = 0, factorised_stages = 0;

  // Between this system and its back end.
  Table weights;
  double damping = 0;
  int changed_stages = 0;  // the later ones keep their factors
  bool wants_factors() const { return changed_stages > 0; }
  bool wants_lambda = false;
  std::coroutine_handle<> waiting;

 private:
  // The stages up to the last one whose weights differ. Bounds mostly hold early in the horizon.
  int count_changed(Table row_weights) const {
    const Dimensions& dims = matrices.problem.dims;
    if (are_equal(row_weights, row_weights_)) return 0;
    int count = 0;
    for (int row = 0; row < dims.rows; ++row) {
      int end = dims.stages;
      while (end > count && row_weights.at(row, end - 1) == row_weights_.at(row, end - 1)) --end;
      count = end;
    }
    return count;
  }

  // What the present factors are of.
  std::pair<std::uint64_t, std::uint64_t> versions_;
  Table row_weights_;
};

// A pivot counts as positive if it exceeds this share of the diagonal entry that it came from.
inline constexpr double kPivotTolerance = 1e-15;

}  // namespace diffmpc
