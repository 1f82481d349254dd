// Runs the steps on traced values, which records their arithmetic.
#include "qp/riccati_code.hpp"

namespace diffmpc {
namespace {

using enum RiccatiCode::Base;

class Trace {
 public:
  Trace(const Structure& block, std::span<const int> dynamics_at, std::span<const int> hessian_at,
        std::span<const int> weights_at, Target target)
      : target_(target) {
    const int nu = block.nu, nx = block.nx, m = block.next_nx, n = nu + nx;
    Traced* const dynamics = array(kDynamics, m * n);
    for (int place = 0; place < m * n; ++place) {
      if (std::ranges::count(dynamics_at, place) == 0)
        loaded_[kDynamics][place] = dynamics[place] = {};
    }
    stage_ = {.nu = nu,
              .nx = nx,
              .next_nx = m,
              .dynamics = dynamics,
              .hessian = array(RiccatiCode::kHessian, int(hessian_at.size())),
              .weights = array(kWeights, int(weights_at.size())),
              .damping = array(kDamping, n),
              .hessian_at = hessian_at,
              .weights_at = weights_at,
              .factor = array(kFactor, nu * n),
              .cost_to_go = symmetric(kCostToGo, nx),
              .smallest_pivot = array(kPivot, 1),
              .z = array(kZ, n),
              .lambda = array(kLambda, nx)};
    next_ = {.cost_to_go = symmetric(kNextCostToGo, m),
             .smallest_pivot = array(kNextPivot, 1),
             .z = array(kNextSlope, m),
             .lambda = array(kNextDefect, m)};
  }

  MachineCode backward(bool factorise) {
    const int n = stage_.nu + stage_.nx;
    std::vector<Traced> product(stage_.next_nx * n), matrix(n * n), slope(stage_.next_nx);
    if (factorise) Riccati<Traced>::factorise(stage_, next_, product.data(), matrix.data());
    // Both ways to go backward multiply by the factor's zeros, so that even signs of zero agree.
    for (Traced& entry : values_[kFactor]) entry = entry.is_zero() ? routine_.constant(0) : entry;
    Riccati<Traced>::backward(stage_, next_, slope.data());
    return finish();
  }

  MachineCode forward(bool with_lambda) {
    Traced* const state = array(kState, std::max(stage_.nx, stage_.next_nx));
    Riccati<Traced>::forward(stage_, next_, state, with_lambda);
    return finish();
  }

 private:
  Traced* array(int base, int size) {
    for (int k = 0; k < size; ++k)
      loaded_[base].push_back(routine_.load({base, k * target_.lanes}));
    return (values_[base] = loaded_[base]).data();
  }

  Traced* symmetric(int base, int size) {
    Traced* const matrix = array(base, size * size);
    for (int i = 0; i < size; ++i) {
      for (int j = 0; j < i; ++j) matrix[i * size + j] = matrix[j * size + i];
    }
    sides_[base] = size;
    return matrix;
  }

  // Stores what the step has changed.
  MachineCode finish() {
    for (int base = 0; base < kBaseCount; ++base) {
      for (int k = 0; k < std::ssize(values_[base]); ++k) {
        const bool is_mirrored = sides_[base] > 0 && k % sides_[base] < k / sides_[base];
        if (is_mirrored || values_[base][k].node == loaded_[base][k].node) continue;
        routine_.store({base, k * target_.lanes}, values_[base][k]);
      }
    }
    routine_.hoist_stores();
    return MachineCode(std::move(routine_), target_);
  }

  const Target target_;
  Routine routine_;
  std::array<std::vector<Traced>, kBaseCount> loaded_, values_;
  std::array<int, kBaseCount> sides_{};  // of the symmetric matrices
  RiccatiStage<Traced> stage_, next_;
};

}  // namespace

RiccatiCode generate_riccati(const Structure& block, std::span<const int> dynamics_at,
                             std::span<const int> hessian_at, std::span<const int> weights_at,
                             Target target) {
  auto trace = [&] { return Trace(block, dynamics_at, hessian_at, weights_at, target); };
  return {trace().backward(true), trace().backward(false), trace().forward(false),
          trace().forward(true)};
}

}  // namespace diffmpc
