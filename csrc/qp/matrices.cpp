#include "qp/matrices.hpp"

namespace diffmpc {
namespace {

// out[row] += matrix[entry] * in[column] for every entry of a pattern, or the transpose.
template <bool kTransposed, bool kSkipDiagonal = false>
void add_sparse(const Problem& problem, Pattern Segment::* pattern, Table matrix, const double* in,
                double* out) {
  const int stride = problem.dims.stride;
  for (const Segment& segment : problem.segments) {
    const int count = segment.count;
    const double* values = matrix.data + segment.first - stride;
    for (auto [row, column] : segment.*pattern) {
      values += stride;
      if (kSkipDiagonal && row == column) continue;
      if (kTransposed) std::swap(row, column);
      const double* const source = in + column * stride + segment.first;
      double* const target = out + row * stride + segment.first;
      if (count == 1) {
        *target += *values * *source;
      } else {
        assign_stages(target, count, [=](int k) {
          return load(target + k) + load(values + k) * load(source + k);
        });
      }
    }
  }
}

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
      hessian(gauss_newton) {}

void Matrices::rows_times(Table z, Table out) const {
  out.fill(0);
  add_sparse<false>(problem, &Segment::row_jacobian, row_jacobian, z.data, out.data);
}

void Matrices::add_rows_transposed(Table y, Table out) const {
  add_sparse<true>(problem, &Segment::row_jacobian, row_jacobian, y.data, out.data);
}

void Matrices::add_hessian(Table z, Table out) const {
  add_sparse<false>(problem, &Segment::hessian, hessian, z.data, out.data);
  add_sparse<true, true>(problem, &Segment::hessian, hessian, z.data, out.data);
}

void Matrices::add_dynamics(Table z, Table out) const {
  add_sparse<false>(problem, &Segment::jacobian, jacobian, z.data, out.data + 1);
  subtract(z.row(problem.dims.nu), out.data, problem.dims.nx * problem.dims.stride);
}

void Matrices::add_dynamics_transposed(Table lambda, Table out) const {
  add_sparse<true>(problem, &Segment::jacobian, jacobian, lambda.data + 1, out.data);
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
