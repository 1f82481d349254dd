// An HPIPM stage-wise QP with its solution and workspace, and the way from tables into it.
//
// HPIPM has no given first state, so its stage 0 is an empty one whose dynamics set it: our stage k
// is its stage k + 1. Its functions that take a field's name can exit the process, so none is used.
#pragma once

#include <private_names.h>
// The names above must be defined first.
#include <blasfeo_common.h>
#include <blasfeo_d_aux.h>
#include <blasfeo_d_blasfeo_api.h>
#include <hpipm_d_ocp_qp_ipm.h>
#include <hpipm_d_ocp_qp_kkt.h>

#include <vector>

#include "qp/scaling.hpp"

namespace diffmpc {

class HpipmQp {
 public:
  // The inequalities of a block's stages.
  struct Counts {
    int bounds = 0, general = 0, soft = 0;
  };

  HpipmQp(const Problem& problem, const std::vector<Counts>& counts, Arena& arena);
  HpipmQp(const HpipmQp&) = delete;

  // The Hessian is H + weights + what the damping adds.
  void set_matrices(const Matrices& matrices, Table weights, const Scaling& scaling,
                    double damping);
  // `order` has each row's place among the stage's inequalities, of which bounds come first.
  void set_general_rows(const Structure& block, int stage, Table row_jacobian,
                        const std::vector<int>& order);
  void set_vectors(Table gradient, Table defect);
  void get_solution(Table z, Table lambda) const;
  double smallest_pivot();  // or 0 if one failed

  // The position of a variable in HPIPM's vector of its stage.
  int position(const Structure& block, int variable) const {
    return spare_controls(block) + block.positions[variable];
  }

  d_ocp_qp_dim dim{};
  d_ocp_qp qp{};
  d_ocp_qp_sol solution{};
  d_ocp_qp_ipm_arg options{};
  d_ocp_qp_ipm_ws workspace{};

 private:
  // The generic build of blasfeo_dtrsv_ltn_mn gives wrong results for 4 k rows and 4 k - 1
  // columns. A stage of that shape gets one more control, ahead of the others, that does nothing.
  static int spare_controls(const Structure& block) { return block.nx == 1 && block.nu % 4 == 3; }
  static int size(const Structure& block) { return spare_controls(block) + block.nu + block.nx; }

  int state_row(const Structure& block, int state) const {
    return block.variables[block.nu + state] - problem_.dims.nu;
  }

  double* zeroed(int rows, int columns);

  const Problem& problem_;
  double* dense_;  // column-major
};

}  // namespace diffmpc
