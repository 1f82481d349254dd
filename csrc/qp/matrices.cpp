#include "qp/matrices.hpp"

namespace diffmpc {
namespace {

void subtract(const double* in, double* out, int count) {
  assign_stages(out, count, [=](int k) { return load(out + k) - load(in + k); });
}

Table table_for(const Problem& problem, Pattern Segment::* pattern, Arena& arena) {
  const int rows = problem.most([&](const Segment& segment) { return (segment.*pattern).size(); });
  return Table(arena, rows, problem.dims.stride);
}

}  // namespace

Matrices::Matrices(const Problem& problem, Arena& arena)
    : problem(problem),
      jacobian(table_for(problem, &Segment::jacobian, arena)),
      row_jacobian(table_for(problem, &Segment::row_jacobian, arena)),
      gauss_newton(table_for(problem, &Segment::hessian, arena)),
      exact(problem.gauss_newton_is_exact ? gauss_newton
                                          : table_for(problem, &Segment::hessian, arena)),
      hessian(gauss_newton),
      by_jacobian_(problem, &Segment::by_jacobian, arena),
      by_jacobian_transposed_(problem, &Segment::by_jacobian_transposed, arena),
      by_rows_(problem, &Segment::by_rows, arena),
      by_rows_transposed_(problem, &Segment::by_rows_transposed, arena),
      by_hessian_(problem, &Segment::by_hessian, arena) {}

void Matrices::rows_times(Table z, Table out) const {
  out.fill(0);
  by_rows_.add(row_jacobian, jacobian_version, z.data, out.data);
}

void Matrices::add_rows_transposed(Table y, Table out) const {
  by_rows_transposed_.add(row_jacobian, jacobian_version, y.data, out.data);
}

void Matrices::add_hessian(Table z, Table out) const {
  by_hessian_.add(hessian, hessian_version, z.data, out.data);
}

void Matrices::add_dynamics(Table z, Table out) const {
  by_jacobian_.add(jacobian, jacobian_version, z.data, out.data + 1);
  subtract(z.row(problem.dims.nu), out.data, problem.dims.nx * problem.dims.stride);
  for (const int i : problem.free_states) out.at(i, 0) = 0;
}

void Matrices::add_dynamics_transposed(Table lambda, Table out) const {
  by_jacobian_transposed_.add(jacobian, jacobian_version, lambda.data + 1, out.data);
  subtract(lambda.data, out.row(problem.dims.nu), problem.dims.nx * problem.dims.stride);
}

void Matrices::weigh_rows(Table weights, Table out) const {
  out.fill(0);
  for (const Segment& segment : problem.segments) {
    for (const auto [row, a, b, target] : segment.weight_terms) {
      const double* const weight = weights.row(row) + segment.first;
      const double* const left = row_jacobian.row(a) + segment.first;
      const double* const right = row_jacobian.row(b) + segment.first;
      double* const sum = out.row(target) + segment.first;
      assign_stages(sum, segment.count, [=](int k) {
        return load(sum + k) + load(weight + k) * load(left + k) * load(right + k);
      });
    }
  }
}

}  // namespace diffmpc
