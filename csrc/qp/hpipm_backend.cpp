// HPIPM as a back end, one problem at a time: its interior-point method, and its Riccati recursion
// for the Newton systems.
#include "qp/backend.hpp"
#include "qp/hpipm_qp.hpp"

namespace diffmpc {
namespace {

// HPIPM aims at a barrier value this many times below the one at which it may stop.
constexpr double kBarrierMargin = 10;
// With smoothing it may stop at  |product - tau| <= kShareOfTau * tau.  Our own method goes on.
constexpr double kShareOfTau = 1e-3;
// The share of the gradient, with its terms in rho, that rounding may leave of stationarity.
constexpr double kGradientRounding = 1e-13;

// Where a block's rows go in HPIPM's order: rows of one variable first, as simple bounds.
struct RowOrder {
  RowOrder(const Problem& problem, const Structure& block)
      : position(block.rows), entry(block.rows), slack(block.rows, -1) {
    std::vector<int> entries(block.rows);
    for (int index = 0; index < int(block.row_jacobian.size()); ++index) {
      ++entries[block.row_jacobian[index].row];
      entry[block.row_jacobian[index].row] = index;
    }
    for (int row = 0; row < block.rows; ++row) {
      if (entries[row] == 1) position[row] = counts.bounds++;
      const bool is_soft_kink = row >= block.first_kink() + block.lifted && row < block.first_pin();
      if (is_soft_kink || problem.row_flags[row * problem.dims.stride + block.first] & kRowSoft) {
        slack[row] = counts.soft++;
      }
    }
    for (int row = 0; row < block.rows; ++row) {
      if (entries[row] != 1) position[row] = counts.bounds + counts.general++;
    }
  }

  HpipmQp::Counts counts;
  std::vector<int> position, entry, slack;
};

class HpipmBackend final : public Backend {
 public:
  HpipmBackend(const Problem& problem, Arena& arena)
      : problem_(problem),
        newton_(problem, std::vector<HpipmQp::Counts>(problem.blocks.size()), arena),
        full_(problem, order_rows(), arena),
        gradient_(arena, problem.dims.nz(), problem.dims.stride),
        weights_(arena, problem.most([](auto& s) { return s.weights.size(); }),
                 problem.dims.stride),
        y_step_(row_table(problem, arena)) {
    for_each_row([&](const Structure& block, const RowOrder& order, int row, int stage) {
      const int position = order.position[row];
      full_.qp.idxs_rev[stage + 1][position] = order.slack[row];
      if (position >= order.counts.bounds) return;
      const int variable = block.row_jacobian[order.entry[row]].column;
      full_.qp.idxb[stage + 1][position] = full_.position(block, variable);
    });
  }

  int lanes() const override { return 1; }

  void solve(std::span<NewtonSystem* const> systems, bool factorise) override {
    NewtonSystem& system = *systems[0];
    if (factorise) {
      newton_.set_matrices(system.matrices, system.weights, system.scaling, system.damping);
      d_ocp_qp_fact_kkt_step(&newton_.qp, &newton_.options, &newton_.workspace);
      system.smallest_pivot = newton_.smallest_pivot();
    }
    newton_.set_vectors(system.gradient, system.defect);
    newton_.workspace.use_Pb = 0;
    d_ocp_qp_solve_kkt_step(&newton_.qp, &newton_.solution, &newton_.options, &newton_.workspace);
    newton_.get_solution(system.z, system.lambda);
  }

  bool run_interior_point(const Qp& qp, double barrier, InteriorIterate& iterate) override {
    if (!qp.limits.any_inequality || !set_rows(qp, iterate)) return false;
    // HPIPM would treat an equality as two inequalities with no interior, so it is augmented.
    const Table rho = iterate.equality_rho;
    y_step_.assign([&](int i) {
      return iterate.y_equality[i] - qp.y[i] - only(rho[i] > 0, rho[i] * qp.gap[1][i]);
    });
    gradient_.copy(qp.stationarity);
    qp.matrices.add_rows_transposed(y_step_, gradient_);
    qp.matrices.weigh_rows(rho, weights_);
    full_.set_matrices(qp.matrices, weights_, qp.scaling, qp.damping);
    full_.set_vectors(gradient_, qp.defect);

    // The active-set method or Newton's method takes it from here to full accuracy.
    const double distance = std::sqrt(barrier * largest(qp.scaling.schur));
    d_ocp_qp_ipm_arg& options = full_.options;
    options.tau_min = std::max(qp.tau, kReduction * barrier / kBarrierMargin);
    options.res_m_max = std::max(kReduction * barrier, kShareOfTau * qp.tau);
    options.res_g_max =
        kReduction * (largest(qp.stationarity) + largest(qp.y) + barrier / distance) +
        kGradientRounding * largest(gradient_);
    options.res_b_max = options.res_d_max = kReduction * (largest(qp.defect) + distance);
    d_ocp_qp_ipm_solve(&full_.qp, &full_.solution, &options, &full_.workspace);
    if (full_.workspace.status != SUCCESS) return false;

    full_.get_solution(iterate.z, iterate.lambda);
    qp.matrices.rows_times(iterate.z, iterate.rows);
    iterate.y_equality.assign([&](int i) {
      const Vec miss = iterate.rows[i] - qp.gap[1][i];
      return iterate.y_equality[i] + only(rho[i] > 0, rho[i] * miss);
    });
    for_each_side(qp, [&](const Side& side) { get_side(iterate, side); });
    return true;
  }

 private:
  // One side of one row at one stage. A bound is on the variable, which is the row over `gain`.
  struct Side {
    int s, place;
    int stage, inequality, slack, slack_inequality;  // HPIPM's indices; slack is -1 if hard
    double gain;
  };

  std::vector<HpipmQp::Counts> order_rows() {
    std::vector<HpipmQp::Counts> counts;
    for (const Structure& block : problem_.blocks) {
      counts.push_back(orders_.emplace_back(problem_, block).counts);
    }
    return counts;
  }

  template <class Visit>
  void for_each_row(Visit visit) const {
    for (std::size_t index = 0; index < orders_.size(); ++index) {
      const Structure& block = problem_.blocks[index];
      for (int stage = block.first; stage < block.first + block.count; ++stage) {
        for (int row = 0; row < block.rows; ++row) visit(block, orders_[index], row, stage);
      }
    }
  }

  template <class Visit>
  void for_each_side(const Qp& qp, Visit visit) const {
    for_each_row([&](const Structure& block, const RowOrder& order, int row, int stage) {
      const bool bound = order.position[row] < order.counts.bounds;
      const double slope = bound ? qp.matrices.row_jacobian.at(order.entry[row], stage) : 1;
      for (int s = 0; s < 2; ++s) {
        const int half = slope < 0 ? 1 - s : s;
        const int slack = order.slack[row] < 0 ? -1 : half * order.counts.soft + order.slack[row];
        visit(Side{s, row * problem_.dims.stride + stage, stage + 1,
                   half * block.rows + order.position[row], slack, 2 * block.rows + slack,
                   std::fabs(slope)});
      }
    });
  }

  // Returns false for a QP that this layout cannot state: an elastic one, or a bound of no slope.
  bool set_rows(const Qp& qp, const InteriorIterate& iterate) {
    d_ocp_qp_sol_set_zero(&full_.solution);
    bool fits = true;
    for_each_side(qp, [&](const Side& side) {
      const bool present = iterate.present[side.s].data[side.place] > 0;
      const bool soft = qp.limits.soft.data[side.place] > 0;
      fits &= !present || (side.gain > 0 && soft == (side.slack >= 0));
      set_side(qp, iterate, side, present && fits);
    });
    for_each_row([&](const Structure& block, const RowOrder& order, int row, int stage) {
      if (row == 0) full_.set_general_rows(block, stage, qp.matrices.row_jacobian, order.position);
    });
    return fits;
  }

  // Inequalities are stored as  sign * row >= d,  lower sides first.
  void set_side(const Qp& qp, const InteriorIterate& iterate, const Side& side, bool present) {
    const auto [s, place, stage, inequality, slack, slack_inequality, gain] = side;
    auto set = [&, stage = stage](int index, double bound, double distance, double dual) {
      full_.qp.d_mask[stage].pa[index] = present;
      full_.qp.d[stage].pa[index] = present ? bound : 0;
      full_.solution.t[stage].pa[index] = present ? distance : 1;
      full_.solution.lam[stage].pa[index] = present ? dual : 0;
    };
    set(inequality, -qp.gap[s].data[place] / gain, iterate.distance[s].data[place] / gain,
        iterate.mu[s].data[place] * gain);
    if (slack < 0) return;
    const double value = present ? iterate.slack[s].data[place] / gain : 0;
    const int variable = full_.dim.nu[stage] + full_.dim.nx[stage] + slack;
    set(slack_inequality, 0, value, iterate.slack_dual[s].data[place] * gain);
    full_.solution.ux[stage].pa[variable] = value;
    full_.qp.rqz[stage].pa[variable] = present ? qp.limits.l1.data[place] * gain : 0;
    full_.qp.Z[stage].pa[slack] = present ? qp.limits.l2.data[place] * gain * gain : 1;
  }

  void get_side(InteriorIterate& iterate, const Side& side) const {
    const auto [s, place, stage, inequality, slack, slack_inequality, gain] = side;
    if (iterate.present[s].data[place] == 0) return;
    const double *distance = full_.solution.t[stage].pa, *dual = full_.solution.lam[stage].pa;
    iterate.distance[s].data[place] = distance[inequality] * gain;
    iterate.mu[s].data[place] = dual[inequality] / gain;
    if (slack < 0) return;
    iterate.slack[s].data[place] = distance[slack_inequality] * gain;
    iterate.slack_dual[s].data[place] = dual[slack_inequality] / gain;
  }

  const Problem& problem_;
  std::vector<RowOrder> orders_;
  HpipmQp newton_, full_;  // without and with the inequalities
  Table gradient_, weights_, y_step_;
};

}  // namespace

std::unique_ptr<Backend> make_hpipm_backend(const Problem& problem, Arena& arena) {
  return std::make_unique<HpipmBackend>(problem, arena);
}

}  // namespace diffmpc
