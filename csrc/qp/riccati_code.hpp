// The steps of riccati.hpp as machine code for one block, without its matrices' zeros.
#pragma once

#include "codegen/machine_code.hpp"
#include "qp/riccati.hpp"

namespace diffmpc {

struct RiccatiCode {
  // The code's bases: the members of a RiccatiStage, some of the next stage's, and the state.
  // clang-format off
  enum Base {
    kDynamics, kHessian, kWeights, kDamping, kFactor, kCostToGo, kPivot, kZ, kLambda,
    kNextCostToGo, kNextPivot, kNextSlope, kNextDefect, kState, kBaseCount
  };
  // clang-format on

  template <class V>
  static std::array<double*, kBaseCount> bases_of(const RiccatiStage<V>& stage,
                                                  const RiccatiStage<V>& next, V* state) {
    auto list = [](const auto*... arrays) {
      return std::array{reinterpret_cast<double*>(const_cast<V*>(arrays))...};
    };
    return list(stage.dynamics, stage.hessian, stage.weights, stage.damping, stage.factor,
                stage.cost_to_go, stage.smallest_pivot, stage.z, stage.lambda, next.cost_to_go,
                next.smallest_pivot, next.z + next.nu, next.lambda, state);
  }

  std::size_t frame_doubles() const {
    return std::max({factorise_and_backward.frame_doubles(), backward.frame_doubles(),
                     forward.frame_doubles(), forward_with_lambda.frame_doubles()});
  }

  // Of each P, the code uses only the upper triangle.
  MachineCode factorise_and_backward, backward, forward, forward_with_lambda;
};

// The spans say where each entry of the block's patterns goes in F or M.
RiccatiCode generate_riccati(const Structure& block, std::span<const int> dynamics_at,
                             std::span<const int> hessian_at, std::span<const int> weights_at,
                             Target target);

}  // namespace diffmpc
