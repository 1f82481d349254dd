// The Riccati recursion with one problem in each SIMD lane.
#include "linalg/lane_map.hpp"
#include "qp/backend.hpp"
#include "qp/riccati.hpp"
#include "qp/riccati_code.hpp"

namespace diffmpc {
namespace {

template <int kWidth>
class LaneBackend final : public Backend {
  using V = Pack<kWidth>;
  using Map = LaneMap<kWidth>;
  using Stage = RiccatiStage<V>;

 public:
  LaneBackend(const Problem& problem, Arena& arena) : problem_(problem) {
    lay_out(arena);
    const std::size_t n = problem.dims.nz();
    state_ = arena.take<V>(n);
    if (const std::optional<Target> target = native_target()) {
      generate({kWidth, target->has_avx512}, arena);
    } else {
      product_ = arena.take<V>(problem.dims.nx * n);
      matrix_ = arena.take<V>(n * n);
    }
  }

  int lanes() const override { return kWidth; }

  void solve(std::span<NewtonSystem* const> systems, bool factorise) override {
    auto tables = [&](auto table_of) {
      typename Map::Tables result{};
      for (int lane = 0; lane < kWidth; ++lane) {
        if (systems[lane]) result[lane] = table_of(*systems[lane], lane);
      }
      return result;
    };
    if (factorise) load_matrices(systems, tables);
    z_map_.template gather<false>(tables([](auto& s, int) { return s.gradient.data; }), z_);
    lambda_map_.template gather<false>(tables([](auto& s, int) { return s.defect.data; }), lambda_);

    // A lane keeps its matrices, so factorising a stage that has not changed for it does no harm.
    bool with_lambda = false;
    int changed_stages = 0;
    for (const NewtonSystem* system : systems) {
      with_lambda |= system && system->wants_lambda;
      if (system && factorise) changed_stages = std::max(changed_stages, system->changed_stages);
    }
    run_recursion(changed_stages, with_lambda);

    z_map_.scatter(z_, tables([](auto& s, int) { return s.z.data; }));
    lambda_map_.scatter(
        lambda_, tables([](auto& s, int) { return s.wants_lambda ? s.lambda.data : nullptr; }));
    for (int lane = 0; factorise && lane < kWidth; ++lane) {
      if (systems[lane]) systems[lane]->smallest_pivot = lane_of(*stages_[0].smallest_pivot, lane);
    }
  }

 private:
  struct GeneratedStage {
    const RiccatiCode* code;
    std::array<double*, RiccatiCode::kBaseCount> bases;
  };

  static double& lane_of(V& value, int lane) { return reinterpret_cast<double*>(&value)[lane]; }

  template <class Tables>
  void load_matrices(std::span<NewtonSystem* const> systems, Tables tables) {
    auto if_changed = [&](Table Matrices::* table, std::uint64_t Matrices::* version, auto& held) {
      return tables([&](NewtonSystem& s, int lane) {
        const bool same = std::exchange(held[lane], s.matrices.*version) == s.matrices.*version;
        return same ? nullptr : (s.matrices.*table).data;
      });
    };
    dynamics_map_.template gather<true>(
        if_changed(&Matrices::jacobian, &Matrices::jacobian_version, jacobian_versions_),
        dynamics_);
    hessian_map_.template gather<true>(
        if_changed(&Matrices::hessian, &Matrices::hessian_version, hessian_versions_), hessian_);
    weights_map_.template gather<true>(
        tables([](auto& s, int) { return s.wants_factors() ? s.weights.data : nullptr; }),
        weights_);

    for (int lane = 0; lane < kWidth; ++lane) {
      const NewtonSystem* const system = systems[lane];
      if (!system || !system->wants_factors()) continue;
      const bool is_damped = system->scaling.adds_curvature(system->damping);
      if (!std::exchange(is_damped_[lane], is_damped) && !is_damped) continue;
      for (const Structure& s : problem_.blocks) {
        for (int j = 0; j < s.nu + s.nx; ++j) {
          const int variable = s.variables[j];
          lane_of(stages_[s.first].damping[j], lane) =
              is_damped ? system->scaling.added_curvature(variable, system->damping) : 0;
        }
      }
    }
  }

  void run_recursion(int changed_stages, bool with_lambda) {
    const int count = problem_.dims.stages;
    auto run = [&](MachineCode RiccatiCode::* step, int k) {
      (generated_[k].code->*step)(generated_[k].bases.data(), frame_);
    };
    for (int k = count - 1; k >= 0; --k) {
      const bool factorise = k < changed_stages;
      if (!codes_.empty()) {
        run(factorise ? &RiccatiCode::factorise_and_backward : &RiccatiCode::backward, k);
        continue;
      }
      if (factorise) Riccati<V>::factorise(stages_[k], stages_[k + 1], product_, matrix_);
      Riccati<V>::backward(stages_[k], stages_[k + 1], state_);
    }
    std::copy_n(stages_[0].lambda, stages_[0].nx, state_);
    for (int k = 0; k < count; ++k) {
      if (codes_.empty()) {
        Riccati<V>::forward(stages_[k], stages_[k + 1], state_, with_lambda);
      } else {
        run(with_lambda ? &RiccatiCode::forward_with_lambda : &RiccatiCode::forward, k);
      }
    }
  }

  int place_in_dynamics(const Structure& s, Entry entry) const {
    return entry.row * (s.nu + s.nx) + s.positions[entry.column];
  }

  void generate(Target target, Arena& arena) {
    std::size_t frame = 0;
    codes_.reserve(problem_.blocks.size());
    for (const Structure& s : problem_.blocks) {
      std::vector<int> dynamics_at;
      for (const Entry entry : s.jacobian) dynamics_at.push_back(place_in_dynamics(s, entry));
      const Stage& first = stages_[s.first];
      const RiccatiCode& code = codes_.emplace_back(
          generate_riccati(s, dynamics_at, first.hessian_at, first.weights_at, target));
      frame = std::max(frame, code.frame_doubles());
      for (int k = s.first; k < s.first + s.count; ++k) {
        generated_.push_back({&code, RiccatiCode::bases_of(stages_[k], stages_[k + 1], state_)});
      }
    }
    frame_ = arena.take<double>(frame);
  }

  // Gives each stage `size(block)` consecutive elements of one array. A constant matrix is stored
  // once for its whole block.
  template <class Size, class Member>
  V* allocate(Arena& arena, Member member, Size size, bool Structure::* constant = nullptr) {
    auto copies = [&](const Structure& s) { return constant && s.*constant ? 1 : s.count; };
    std::size_t total = 0;
    for (const Structure& s : problem_.blocks) total += std::size_t(size(s)) * copies(s);
    V* const start = arena.take<V>(total);
    V* next = start;
    for (const Structure& s : problem_.blocks) {
      for (int k = 0; k < s.count; ++k) {
        stages_[s.first + k].*member = next + std::size_t(size(s)) * (k % copies(s));
      }
      next += std::size_t(size(s)) * copies(s);
    }
    return start;
  }

  // Pairs each row of a table with the element `offset(block, row)` of every stage, if not
  // negative.
  template <class Member, class Offset>
  void connect(Map& map, const V* start, Member member, int rows, Offset offset) {
    for (int row = 0; row < rows; ++row) {
      for (const Structure& s : problem_.blocks) {
        const int element = offset(s, row);
        for (int k = s.first; element >= 0 && k < s.first + s.count; ++k) {
          if (k > s.first && stages_[k].*member == stages_[s.first].*member) break;
          map.add(row * problem_.dims.stride + k, int(stages_[k].*member - start) + element);
        }
      }
    }
  }

  void lay_out(Arena& arena) {
    const Dimensions& dims = problem_.dims;
    stages_.resize(dims.stages + 1);  // the last is an empty stage beyond the horizon
    for (const Structure& s : problem_.blocks) {
      auto places = [&](const Pattern& pattern) {
        int* const result = arena.take<int>(pattern.size());
        std::ranges::transform(pattern, result, [&](Entry entry) {
          const auto [row, column] = s.upper(entry);
          return row * (s.nu + s.nx) + column;
        });
        return std::span<const int>(result, pattern.size());
      };
      Stage stage{};
      stage.nu = s.nu;
      stage.nx = s.nx;
      stage.next_nx = s.next_nx;
      stage.damping = arena.take<V>(s.nu + s.nx);
      stage.hessian_at = places(s.hessian);
      stage.weights_at = places(s.weights);
      std::fill_n(stages_.begin() + s.first, s.count, stage);
    }

    auto n = [](const Structure& s) { return s.nu + s.nx; };
    auto hessian_size = [](const Structure& s) { return int(s.hessian.size()); };
    auto weights_size = [](const Structure& s) { return int(s.weights.size()); };
    dynamics_ = allocate(
        arena, &Stage::dynamics, [&](auto& s) { return s.next_nx * n(s); },
        &Structure::constant_jacobian);
    hessian_ = allocate(arena, &Stage::hessian, hessian_size, &Structure::constant_hessian);
    weights_ = allocate(arena, &Stage::weights, weights_size);
    allocate(arena, &Stage::factor, [&](auto& s) { return s.nu * n(s); });
    allocate(arena, &Stage::cost_to_go, [](auto& s) { return s.nx * s.nx; });
    allocate(arena, &Stage::smallest_pivot, [](auto&) { return 1; });
    *(stages_.back().smallest_pivot = arena.take<V>(1)) = splat<V>(kInfinity);
    z_ = allocate(arena, &Stage::z, n);
    lambda_ = allocate(arena, &Stage::lambda, [](auto& s) { return s.nx; });

    auto in_order = [](auto size) {
      return [=](const Structure& s, int row) { return row < size(s) ? row : -1; };
    };
    connect(hessian_map_, hessian_, &Stage::hessian, problem_.most(hessian_size),
            in_order(hessian_size));
    connect(weights_map_, weights_, &Stage::weights, problem_.most(weights_size),
            in_order(weights_size));
    connect(lambda_map_, lambda_, &Stage::lambda, dims.nx,
            [&](const Structure& s, int row) { return s.positions[dims.nu + row] - s.nu; });
    connect(z_map_, z_, &Stage::z, dims.nz(),
            [](const Structure& s, int row) { return s.positions[row]; });
    connect(dynamics_map_, dynamics_, &Stage::dynamics,
            problem_.most([](auto& s) { return s.jacobian.size(); }), [&](auto& s, int row) {
              if (row >= int(s.jacobian.size())) return -1;
              return place_in_dynamics(s, s.jacobian[row]);
            });
  }

  const Problem& problem_;
  std::vector<Stage> stages_;
  std::vector<RiccatiCode> codes_;  // for each block, or none
  std::vector<GeneratedStage> generated_;
  V *dynamics_, *hessian_, *weights_, *z_, *lambda_;
  Map dynamics_map_, hessian_map_, weights_map_, z_map_, lambda_map_;
  V *state_, *product_ = nullptr, *matrix_ = nullptr;
  double* frame_ = nullptr;
  std::array<bool, kWidth> is_damped_{};
  std::array<std::uint64_t, kWidth> jacobian_versions_{}, hessian_versions_{};
};

}  // namespace

std::unique_ptr<Backend> make_lane_backend(const Problem& problem, int lanes, Arena& arena) {
  if (lanes == 1) return std::make_unique<LaneBackend<1>>(problem, arena);
  return std::make_unique<LaneBackend<kLanes>>(problem, arena);
}

}  // namespace diffmpc
