// The recursion of riccati.hpp for one large problem, with vectors along the matrices' rows.
//
// A stage's variables are in the order (x, u) here, so that P starts on a whole vector. M is a
// lower triangle, and the controls are eliminated from the last one up.
#include "linalg/panel.hpp"
#include "linalg/stage_map.hpp"
#include "qp/backend.hpp"

namespace diffmpc {
namespace {

// The controls that are eliminated from the later ones in one product.
constexpr int kPivotsAtOnce = 4;

struct Stage {
  int nu = 0, nx = 0, next_nx = 0;
  Panel dynamics, hessian;  // F, and the lower triangle of H
  Panel factor;             // -U, with zeros from its diagonal on
  Panel cost_to_go;         // P
  double* inverse_pivots = nullptr;
  double smallest_pivot = kInfinity;  // of this stage and the later ones
  const double *gradient = nullptr, *defect = nullptr;
  double *z = nullptr, *lambda = nullptr;  // the first holds w between the two passes
};

class PanelBackend final : public Backend {
 public:
  PanelBackend(const Problem& problem, Arena& arena) : problem_(problem) {
    for (const Structure& block : problem.blocks) lay_out(block, arena);
    stages_.emplace_back();  // an empty stage beyond the horizon
    const std::size_t n = Panel::stride_for(problem.dims.nz());
    product_ = arena.take<double>(problem.dims.nx * n);
    matrix_ = arena.take<double>(n * n);
    for (double** vector : {&state_, &diagonal_, &controls_}) *vector = arena.take<double>(n);
  }

  int lanes() const override { return 1; }

  void solve(std::span<NewtonSystem* const> systems, bool factorise) override {
    NewtonSystem& system = *systems[0];
    if (factorise) {
      load_matrices(system.matrices);
      stale_stages_ = std::max(stale_stages_, system.changed_stages);
    }
    for (const Part& part : parts_) {
      part.gradient.gather(system.gradient);
      part.defect.gather(system.defect);
    }
    const bool has_defect = !is_zero(system.defect);
    for (int index = int(parts_.size()) - 1; index >= 0; --index) {
      const Structure& block = problem_.blocks[index];
      for (int k = block.first + block.count - 1; k >= block.first; --k) {
        if (k < stale_stages_) {
          assemble(system, block, parts_[index], k);
          if (!eliminate(stages_[k], stages_[k + 1])) return void(system.smallest_pivot = 0);
          stale_stages_ = k;
        }
        backward(stages_[k], stages_[k + 1], has_defect);
      }
    }
    system.smallest_pivot = stages_[0].smallest_pivot;

    std::copy_n(stages_[0].defect, whole_vectors(stages_[0].nx), state_);
    for (int k = 0; k < problem_.dims.stages; ++k) {
      forward(stages_[k], stages_[k + 1], system.wants_lambda);
    }
    for (const Part& part : parts_) {
      part.z.scatter(system.z);
      if (system.wants_lambda) part.lambda.scatter(system.lambda);
    }
  }

 private:
  // Of a block.
  struct Part {
    StageMap dynamics, hessian, gradient, defect, z, lambda;
    std::vector<int> weights_at;  // where each entry goes in M
  };

  Panel matrix_of(const Stage& stage) const { return {matrix_, stage.hessian.stride}; }

  int position(const Structure& block, int variable) const {
    return (block.positions[variable] + block.nx) % (block.nu + block.nx);
  }

  void load_matrices(const Matrices& matrices) {
    if (std::exchange(jacobian_version_, matrices.jacobian_version) != matrices.jacobian_version) {
      for (const Part& part : parts_) part.dynamics.gather(matrices.jacobian);
    }
    if (std::exchange(hessian_version_, matrices.hessian_version) != matrices.hessian_version) {
      for (const Part& part : parts_) part.hessian.gather(matrices.hessian);
    }
  }

  void assemble(const NewtonSystem& system, const Structure& block, const Part& part, int k) {
    const Stage& stage = stages_[k];
    const int n = stage.nx + stage.nu, m = stage.next_nx;
    const Panel matrix = matrix_of(stage), product{product_, matrix.stride};
    add_transposed_product(m, n, m, stages_[k + 1].cost_to_go, stage.dynamics, {}, product);
    add_lower_product(n, m, stage.dynamics, product, stage.hessian, matrix);
    for (int entry = 0; const int place : part.weights_at) {
      matrix_[place] += system.weights.at(entry++, k);
    }
    for (int j = 0; system.scaling.adds_curvature(system.damping) && j < n; ++j) {
      const int variable = block.variables[j], i = position(block, variable);
      matrix.row(i)[i] += system.scaling.added_curvature(variable, system.damping);
    }
  }

  // Returns whether every pivot was positive.
  bool eliminate(Stage& stage, const Stage& next) {
    const int nx = stage.nx, n = nx + stage.nu;
    const Panel matrix = matrix_of(stage);
    for (int i = nx; i < n; ++i) diagonal_[i] = matrix.row(i)[i];
    stage.smallest_pivot = next.smallest_pivot;
    for (int end = n; end > nx; end -= kPivotsAtOnce) {
      const int begin = std::max(nx, end - kPivotsAtOnce);
      if (end < n) {
        add_transposed_product(end - begin, end, n - end, stage.factor.from(end - nx, begin),
                               matrix.from(end), matrix.from(begin), matrix.from(begin));
      }
      for (int i = end - 1; i >= begin; --i) {
        const double pivot = matrix.row(i)[i], inverse = 1 / pivot;
        if (!(pivot > std::max(0.0, kPivotTolerance * diagonal_[i]))) return false;
        stage.smallest_pivot = std::min(stage.smallest_pivot, pivot);
        stage.inverse_pivots[i - nx] = inverse;
        const Vec* const row = matrix.vectors(i);
        for (int r = i - 1; r >= begin; --r) {
          const double multiple = -inverse * matrix.row(i)[r];
          Vec* const target = matrix.vectors(r);
          for (int v = r / kLanes; v >= 0; --v) target[v] += multiple * row[v];
        }
        Vec* const factor = stage.factor.vectors(i - nx);
        for (int v = 0; v < i / kLanes; ++v) factor[v] = -inverse * row[v];
        factor[i / kLanes] = only(first_lanes(i % kLanes), -inverse * row[i / kLanes]);
      }
    }
    add_lower_product(nx, stage.nu, stage.factor, matrix.from(nx), matrix, stage.cost_to_go);
    mirror_lower_triangle(nx, stage.cost_to_go);
    return true;
  }

  void backward(const Stage& stage, const Stage& next, bool has_defect) {
    const int nx = stage.nx, n = nx + stage.nu, m = stage.next_nx;
    if (has_defect) add_transposed_times(m, m, next.cost_to_go, next.defect, next.z, state_);
    add_transposed_times(m, n, stage.dynamics, has_defect ? state_ : next.z, stage.gradient,
                         stage.z);
    // The vectors that hold controls go one pivot at a time, and the others all at once.
    Vec* const w = reinterpret_cast<Vec*>(stage.z);
    for (int i = n - 1; i >= nx; --i) {
      const Vec* const factor = stage.factor.vectors(i - nx);
      const double value = stage.z[i];
      for (int v = i / kLanes; v >= nx / kLanes; --v) w[v] += value * factor[v];
    }
    add_transposed_times(stage.nu, nx / kLanes * kLanes, stage.factor, stage.z + nx, stage.z,
                         stage.z);
  }

  // On entry `state_` is this stage's x, and on return the next stage's.
  void forward(const Stage& stage, const Stage& next, bool with_lambda) {
    const int nx = stage.nx, nu = stage.nu;
    double* const u = stage.z + nx;
    if (with_lambda) add_transposed_times(nx, nx, stage.cost_to_go, state_, stage.z, stage.lambda);
    for (int i = 0; i < nu; i += kLanes) {
      store(controls_ + i, -load(u + i) * load(stage.inverse_pivots + i));
    }
    add_times(nu, nx, stage.factor, state_, controls_, controls_);
    assign_stages(stage.z, nx, [&](int j) { return load(state_ + j); });
    for (int i = 0; i < nu; ++i) {
      const double* const row = stage.factor.row(i) + nx;
      double sum = controls_[i];
      for (int j = 0; j < i; ++j) sum += row[j] * u[j];
      u[i] = sum;
    }
    add_times(stage.next_nx, nx + nu, stage.dynamics, stage.z, next.defect, state_);
  }

  void lay_out(const Structure& block, Arena& arena) {
    const int nx = block.nx, nu = block.nu, n = nx + nu;
    const int stride = Panel::stride_for(n), state_stride = Panel::stride_for(nx);
    auto in_triangle = [&](Entry entry) {
      const int i = position(block, entry.row), j = position(block, entry.column);
      return std::max(i, j) * stride + std::min(i, j);
    };
    std::vector<StageMap::Pair> dynamics, hessian, variables, states;
    for (const auto [row, column] : block.jacobian) {
      dynamics.push_back({int(dynamics.size()), row * stride + position(block, column)});
    }
    for (const Entry entry : block.hessian)
      hessian.push_back({int(hessian.size()), in_triangle(entry)});
    for (int j = 0; j < n; ++j) {
      const int variable = block.variables[j];
      variables.push_back({variable, position(block, variable)});
    }
    for (int i = 0; i < nx; ++i) states.push_back({block.variables[nu + i] - problem_.dims.nu, i});

    // A constant matrix is stored once for its whole block.
    auto map = [&](const std::vector<StageMap::Pair>& pairs, int size, bool is_constant = false) {
      const int count = is_constant ? 1 : block.count;
      return StageMap(pairs, block.first, count, arena.take<double>(std::size_t(size) * count),
                      size);
    };
    Part& part = parts_.emplace_back();
    part.dynamics = map(dynamics, whole_vectors(block.next_nx) * stride, block.constant_jacobian);
    part.hessian = map(hessian, n * stride, block.constant_hessian);
    part.gradient = map(variables, whole_vectors(n));
    part.z = map(variables, whole_vectors(n));
    part.defect = map(states, whole_vectors(nx));
    part.lambda = map(states, whole_vectors(nx));
    for (const Entry entry : block.weights) part.weights_at.push_back(in_triangle(entry));

    for (int k = block.first; k < block.first + block.count; ++k) {
      stages_.push_back(
          {.nu = nu,
           .nx = nx,
           .next_nx = block.next_nx,
           .dynamics = {part.dynamics.block(block.constant_jacobian ? block.first : k), stride},
           .hessian = {part.hessian.block(block.constant_hessian ? block.first : k), stride},
           .factor = {arena.take<double>(whole_vectors(nu) * stride), stride},
           .cost_to_go = {arena.take<double>(whole_vectors(nx) * state_stride), state_stride},
           .inverse_pivots = arena.take<double>(nu),
           .gradient = part.gradient.block(k),
           .defect = part.defect.block(k),
           .z = part.z.block(k),
           .lambda = part.lambda.block(k)});
    }
  }

  const Problem& problem_;
  std::vector<Part> parts_;
  std::vector<Stage> stages_;
  double *product_, *matrix_, *state_, *diagonal_, *controls_;
  int stale_stages_ = 0;  // so many of the first have no factors
  std::uint64_t jacobian_version_ = 0, hessian_version_ = 0;
};

}  // namespace

std::unique_ptr<Backend> make_panel_backend(const Problem& problem, Arena& arena) {
  return std::make_unique<PanelBackend>(problem, arena);
}

}  // namespace diffmpc
