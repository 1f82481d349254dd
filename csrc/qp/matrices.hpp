// A problem's derivative matrices at one iterate, and their products with tables.
//
// J is the Jacobian of the dynamics, C that of the rows, and H the Hessian of the Lagrangian or
// an approximation. Each is a table with a row for every entry of its segment's pattern.
#pragma once

#include "qp/sparse_product.hpp"

namespace diffmpc {

struct Matrices {
  Matrices(const Problem& problem, Arena& arena);

  // out = C z
  void rows_times(Table z, Table out) const;
  // out += C' y
  void add_rows_transposed(Table y, Table out) const;
  // out += H z
  void add_hessian(Table z, Table out) const;
  // out_{k+1} += J_k z_k - x_{k+1}, and out_0 -= x_0
  void add_dynamics(Table z, Table out) const;
  // out += the transpose of that map, applied to lambda
  void add_dynamics_transposed(Table lambda, Table out) const;
  // out = C' diag(weights) C, in the pattern Segment::weights
  void weigh_rows(Table weights, Table out) const;

  const Problem& problem;
  Table jacobian, row_jacobian;
  Table gauss_newton, exact;
  Table hessian;  // one of those two: the one in use
  // Each rises whenever its tables change.
  std::uint64_t jacobian_version = 1, hessian_version = 1;

 private:
  SparseProduct by_jacobian_, by_jacobian_transposed_, by_rows_, by_rows_transposed_, by_hessian_;
};

}  // namespace diffmpc
