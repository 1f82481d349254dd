#include "qp/matrices.hpp"

#include "linalg/dense.hpp"

namespace diffmpc {
namespace {

// Adds the product at `count` stages, which fill all but the last of kVectors vectors.
template <int kVectors, bool kConstant>
void add_to_block(const Segment::Product& product, const double* matrix, const double* in,
                  double* out, std::ptrdiff_t stride, int count) {
  const Mask in_use = first_lanes(count - (kVectors - 1) * kLanes);
  const Segment::Product::Term* term = product.terms.data();
  for (const auto [row, terms] : product.sums) {
    double* const target = out + row * stride;
    Vec sums[kVectors];
#pragma GCC unroll 8
    for (int v = 0; v < kVectors; ++v) sums[v] = load(target + v * kLanes);
    const Vec last = sums[kVectors - 1];
    for (const auto* const end = term + terms; term < end; ++term) {
      const double *const values = matrix + term->entry * stride, *const source = in + term->source * stride;
#pragma GCC unroll 8
      for (int v = 0; v < kVectors; ++v) {
        sums[v] += (kConstant ? splat(*values) : load(values + v * kLanes)) * load(source + v * kLanes);
      }
    }
    sums[kVectors - 1] = in_use ? sums[kVectors - 1] : last;
#pragma GCC unroll 8
    for (int v = 0; v < kVectors; ++v) store(target + v * kLanes, sums[v]);
  }
}

void add_to_stage(const Segment::Product& product, const double* matrix, const double* in,
                  double* out, std::ptrdiff_t stride) {
  const Segment::Product::Term* term = product.terms.data();
  for (const auto [row, terms] : product.sums) {
    double sum = out[row * stride];
    for (const auto* const end = term + terms; term < end; ++term) {
      sum += matrix[term->entry * stride] * in[term->source * stride];
    }
    out[row * stride] = sum;
  }
}

void add_sparse(const Problem& problem, Segment::Product Segment::* which, Table matrix,
                const double* in, double* out) {
  constexpr int kMostVectors = 8;
  for (const Segment& segment : problem.segments) {
    const Segment::Product& product = segment.*which;
    const int end = product.sums.empty() ? 0 : segment.first + segment.count;
    for (int k = segment.first; k < end; k += kMostVectors * kLanes) {
      const int count = std::min(end - k, kMostVectors * kLanes);
      if (count == 1) {
        add_to_stage(product, matrix.data + k, in + k, out + k, matrix.stride);
        continue;
      }
      with_size<kMostVectors>((count + kLanes - 1) / kLanes, [&](auto vectors) {
        (product.is_constant ? add_to_block<vectors(), true> : add_to_block<vectors(), false>)(
            product, matrix.data + k, in + k, out + k, matrix.stride, count);
      });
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
  add_sparse(problem, &Segment::by_rows, row_jacobian, z.data, out.data);
}

void Matrices::add_rows_transposed(Table y, Table out) const {
  add_sparse(problem, &Segment::by_rows_transposed, row_jacobian, y.data, out.data);
}

void Matrices::add_hessian(Table z, Table out) const {
  add_sparse(problem, &Segment::by_hessian, hessian, z.data, out.data);
}

void Matrices::add_dynamics(Table z, Table out) const {
  add_sparse(problem, &Segment::by_jacobian, jacobian, z.data, out.data + 1);
  subtract(z.row(problem.dims.nu), out.data, problem.dims.nx * problem.dims.stride);
}

void Matrices::add_dynamics_transposed(Table lambda, Table out) const {
  add_sparse(problem, &Segment::by_jacobian_transposed, jacobian, lambda.data + 1, out.data);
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
