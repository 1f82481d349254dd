#include "qp/hpipm_qp.hpp"

#include "qp/newton_system.hpp"

namespace diffmpc {
namespace {

// Some of HPIPM's sizes are sums of ints, which more doubles than this could overflow.
constexpr std::size_t kMostDoubles = std::size_t(1) << 27;
// Allowances in the estimate of that size, for a stage's padding and vectors.
constexpr int kSpareRows = 8, kSpareColumns = 32;
// After these, our own interior-point method starts afresh.
constexpr int kMaxIterations = 40;
// HPIPM's floors on distances and multipliers are absolute, so they are put out of the way.
constexpr double kNoFloor = 1e-100;

// Calls visit(block, stage) for every stage.
template <class Visit>
void for_each_stage(const Problem& problem, Visit visit) {
  for (const Structure& block : problem.blocks) {
    for (int k = block.first; k < block.first + block.count; ++k) visit(block, k);
  }
}

}  // namespace

HpipmQp::HpipmQp(const Problem& problem, const std::vector<Counts>& counts, Arena& arena)
    : problem_(problem) {
  const Dimensions& dims = problem.dims;
  dense_ = arena.take<double>(std::size_t(dims.nz() + 1) * std::max(dims.nz() + 1, dims.rows));
  auto memory = [&](hpipm_size_t bytes) { return arena.take<char>(bytes); };

  d_ocp_qp_dim_create(dims.stages, &dim, memory(d_ocp_qp_dim_memsize(dims.stages)));
  std::size_t doubles = 0;
  for_each_stage(problem, [&](const Structure& block, int k) {
    const Counts count = counts[&block - problem.blocks.data()];
    d_ocp_qp_dim_set_nx(k + 1, block.nx, &dim);
    d_ocp_qp_dim_set_nu(k + 1, spare_controls(block) + block.nu, &dim);
    d_ocp_qp_dim_set_nbu(k + 1, count.bounds, &dim);  // idxb may point at states all the same
    d_ocp_qp_dim_set_ng(k + 1, count.general, &dim);
    d_ocp_qp_dim_set_ns(k + 1, count.soft, &dim);
    doubles +=
        std::size_t(dims.nz() + kSpareRows) * (2 * dims.nz() + count.general + kSpareColumns);
  });
  if (doubles > kMostDoubles) {
    throw TooLarge("The problem is too large for HPIPM, whose limit here is 1 GiB of matrices.");
  }
  d_ocp_qp_create(&dim, &qp, memory(d_ocp_qp_memsize(&dim)));
  d_ocp_qp_sol_create(&dim, &solution, memory(d_ocp_qp_sol_memsize(&dim)));
  d_ocp_qp_ipm_arg_create(&dim, &options, memory(d_ocp_qp_ipm_arg_memsize(&dim)));
  d_ocp_qp_ipm_arg_set_default(SPEED, &options);
  options.square_root_alg = 0;  // the Hessian may be indefinite
  options.reg_prim = 0;
  options.iter_max = options.stat_max = kMaxIterations;
  options.split_step = 0;
  options.warm_start = 3;  // start from the solution's point as it is
  options.t_min = options.lam_min = options.t0_min = options.lam0_min = kNoFloor;
  options.dual_gap_max = kInfinity;
  options.update_fact_exit = 0;
  d_ocp_qp_ipm_ws_create(&dim, &options, &workspace,
                         memory(d_ocp_qp_ipm_ws_memsize(&dim, &options)));
}

double* HpipmQp::zeroed(int rows, int columns) {
  std::fill_n(dense_, rows * columns, 0.0);
  return dense_;
}

void HpipmQp::set_matrices(const Matrices& matrices, Table weights, const Scaling& scaling,
                           double damping) {
  for_each_stage(problem_, [&](const Structure& block, int k) {
    const int n = size(block), spare = spare_controls(block);
    double* matrix = zeroed(n, n);
    auto add_lower = [&](const Pattern& pattern, Table values) {
      for (int entry = 0; entry < int(pattern.size()); ++entry) {
        const auto [row, column] = block.upper(pattern[entry]);
        matrix[(spare + row) * n + spare + column] += values.at(entry, k);
      }
    };
    add_lower(block.hessian, matrices.hessian);
    add_lower(block.weights, weights);
    for (int j = 0; j < n; ++j) {
      matrix[j * n + j] +=
          j < spare ? 1 : scaling.added_curvature(block.variables[j - spare], damping);
    }
    blasfeo_pack_dmat(n, n, matrix, n, qp.RSQrq + k + 1, 0, 0);

    if (k + 1 == problem_.dims.stages) return;
    matrix = zeroed(n, block.next_nx);
    for (int entry = 0; entry < int(block.jacobian.size()); ++entry) {
      const auto [row, column] = block.jacobian[entry];
      matrix[row * n + position(block, column)] = matrices.jacobian.at(entry, k);
    }
    blasfeo_pack_dmat(n, block.next_nx, matrix, n, qp.BAbt + k + 1, 0, 0);
  });
}

void HpipmQp::set_general_rows(const Structure& block, int stage, Table row_jacobian,
                               const std::vector<int>& order) {
  const int n = size(block), bounds = dim.nb[stage + 1], general = dim.ng[stage + 1];
  double* const matrix = zeroed(n, general);
  for (int entry = 0; entry < int(block.row_jacobian.size()); ++entry) {
    const auto [row, column] = block.row_jacobian[entry];
    if (order[row] < bounds) continue;
    matrix[(order[row] - bounds) * n + position(block, column)] = row_jacobian.at(entry, stage);
  }
  blasfeo_pack_dmat(n, general, matrix, n, qp.DCt + stage + 1, 0, 0);
}

void HpipmQp::set_vectors(Table gradient, Table defect) {
  for_each_stage(problem_, [&](const Structure& block, int k) {
    for (int j = 0; j < block.nu + block.nx; ++j) {
      qp.rqz[k + 1].pa[spare_controls(block) + j] = gradient.at(block.variables[j], k);
    }
    for (int i = 0; i < block.nx; ++i) qp.b[k].pa[i] = defect.at(state_row(block, i), k);
  });
}

void HpipmQp::get_solution(Table z, Table lambda) const {
  for_each_stage(problem_, [&](const Structure& block, int k) {
    for (int j = 0; j < block.nu + block.nx; ++j) {
      z.at(block.variables[j], k) = solution.ux[k + 1].pa[spare_controls(block) + j];
    }
    for (int i = 0; i < block.nx; ++i) lambda.at(state_row(block, i), k) = solution.pi[k].pa[i];
  });
}

// BLASFEO's Cholesky factorisation reports nothing: it leaves a zero for a failed pivot.
double HpipmQp::smallest_pivot() {
  double smallest = kInfinity;
  for_each_stage(problem_, [&](const Structure& block, int k) {
    const int nu = dim.nu[k + 1];
    blasfeo_unpack_dmat(nu, nu, workspace.L + k + 1, 0, 0, dense_, nu);
    for (int i = spare_controls(block); i < nu; ++i) {
      double diagonal = 0;
      for (int j = 0; j <= i; ++j) diagonal += dense_[j * nu + i] * dense_[j * nu + i];
      const double root = dense_[i * nu + i];
      const bool positive = root > 0 && root * root > kPivotTolerance * diagonal;
      smallest = std::min(smallest, positive ? root * root : 0);
    }
  });
  return smallest;
}

}  // namespace diffmpc
