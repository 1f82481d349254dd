// One stage of the Riccati recursion, for a pack of problems. See newton_system.hpp for the system.
//
// With the cost to go x' P x / 2 + p' x of the next stage, and F = [B A]:
//
//   factorise   M = H + W + F' P F,  whose control block is eliminated as U' D U, leaving this P
//   backward    w = gradient + F' (p + P defect),  put through the same elimination, leaving this p
//   forward     u by back substitution,  then x+ = F (u, x) + defect  and  lambda+ = P x+ + p
#pragma once

#include <span>

#include "linalg/dense.hpp"
#include "qp/newton_system.hpp"

namespace diffmpc {

template <class V>
struct RiccatiStage {
  int nu, nx, next_nx;
  const V* dynamics;  // F, next_nx by nu + nx
  const V *hessian, *weights;
  V* damping;                                   // for the diagonal of M
  std::span<const int> hessian_at, weights_at;  // where each entry goes in M
  V* factor;                                    // U, nu by nu + nx, with 1 / D on its diagonal
  V* cost_to_go;                                // P
  V* smallest_pivot;  // of this stage and the later ones, or 0 if one has failed
  V* z;               // the gradient, then w, then (u, x)
  V* lambda;          // the defect of this stage's x, then lambda
};

// V is a double, a vector or a Traced.
template <class V>
struct Riccati {
  using Stage = RiccatiStage<V>;

  // `pf` and `matrix` are scratch, for P F and M.
  static void factorise(const Stage& stage, const Stage& next, V* pf, V* matrix) {
    const int nu = stage.nu, nx = stage.nx, m = stage.next_nx, n = nu + nx;
    V* const factor = stage.factor;
    V* const cost_to_go = stage.cost_to_go;
    transposed_product<false>(m, n, m, next.cost_to_go, m, stage.dynamics, n,
                              [=](int i, int j, V sum) { pf[i * n + j] = sum; });
    transposed_product<true>(n, n, m, stage.dynamics, n, pf, n,
                             [=](int i, int j, V sum) { matrix[i * n + j] = sum; });
    add_entries(stage.hessian, stage.hessian_at, matrix);
    add_entries(stage.weights, stage.weights_at, matrix);
    for (int i = 0; i < n; ++i) matrix[i * n + i] += stage.damping[i];

    V smallest = *next.smallest_pivot;
    for (int i = 0; i < nu; ++i) {
      V* const row = matrix + i * n;
      const V diagonal = row[i];
      for (int l = 0; l < i; ++l) {
        const V multiple = factor[l * n + i];
        const V* const earlier = matrix + l * n;
        for (int j = i; j < nu; ++j) row[j] -= multiple * earlier[j];
        for (int j = 0; j < nx; ++j) row[nu + j] -= multiple * earlier[nu + j];
      }
      const V inverse = 1 / row[i];
      smallest = with_pivot(smallest, row[i], kPivotTolerance * diagonal);
      factor[i * n + i] = inverse;
      for (int j = i + 1; j < nu; ++j) factor[i * n + j] = row[j] * inverse;
      for (int j = 0; j < nx; ++j) factor[i * n + nu + j] = row[nu + j] * inverse;
    }
    *stage.smallest_pivot = smallest;

    const V* const states = matrix + nu * n + nu;
    transposed_product<true>(nx, nx, nu, matrix + nu, n, factor + nu, n, [=](int i, int j, V sum) {
      cost_to_go[i * nx + j] = cost_to_go[j * nx + i] = states[i * n + j] - sum;
    });
  }

  static void backward(const Stage& stage, const Stage& next, V* slope) {
    const int nu = stage.nu, nx = stage.nx, m = stage.next_nx, n = nu + nx;
    V* const w = stage.z;
    add_product(m, m, next.cost_to_go, m, 1, next.lambda, next.z + next.nu, slope);
    add_product(nu, m, stage.dynamics, 1, n, slope, w, w);
    add_product(nx, m, stage.dynamics + nu, 1, n, slope, w + nu, w + nu);
    for (int i = 0; i < nu; ++i) {
      const V* const row = stage.factor + i * n;
      const V value = w[i];
      for (int j = i + 1; j < nu; ++j) w[j] -= row[j] * value;
      for (int j = 0; j < nx; ++j) w[nu + j] -= row[nu + j] * value;
    }
  }

  // On entry `state` is this stage's x, and on return the next stage's.
  static void forward(const Stage& stage, const Stage& next, V* state, bool with_lambda) {
    const int nu = stage.nu, nx = stage.nx, m = stage.next_nx, n = nu + nx;
    V* const z = stage.z;
    if (with_lambda) add_product(nx, nx, stage.cost_to_go, nx, 1, state, z + nu, stage.lambda);
    for (int j = 0; j < nx; ++j) z[nu + j] = state[j];
    for (int i = nu - 1; i >= 0; --i) {
      const V* const row = stage.factor + i * n;
      V sum = row[i] * z[i];
      keep_rounded(sum);
      for (int j = 0; j < nx; ++j) sum += row[nu + j] * state[j];
      for (int j = nu - 1; j > i; --j) sum += row[j] * z[j];
      z[i] = -sum;
    }
    add_product(m, nx, stage.dynamics + nu, n, 1, z + nu, next.lambda, state);
    add_product(m, nu, stage.dynamics, n, 1, z, state, state);
  }

 private:
  static DIFFMPC_INLINE void add_entries(const V* values, std::span<const int> places, V* matrix) {
    for (const int place : places) matrix[place] += *values++;
  }

  // Of two products in a sum, the compiler could fuse either, and choose differently for each
  // lane count. Adding zero settles it.
  static DIFFMPC_INLINE void keep_rounded(V& product) {
    if constexpr (!std::is_class_v<V>) product += 0.0;
  }

  static DIFFMPC_INLINE V with_pivot(V smallest, V pivot, V least) {
    if constexpr (std::is_class_v<V>) {
      return only(pivot > least, min(pivot, smallest));
    } else {
      return pivot > least ? (pivot < smallest ? pivot : smallest) : V{};
    }
  }
};

}  // namespace diffmpc
