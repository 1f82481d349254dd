// The Riccati recursion with one problem in each SIMD lane.
#include "linalg/lane_map.hpp"
#include "qp/backend.hpp"
#include "qp/riccati.hpp"

namespace diffmpc {
namespace {

// The kernels of four lanes or more are unrolled for up to this many states.
#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
constexpr int kUnrolledStates = 1;  // instrumenting more takes minutes
#else
constexpr int kUnrolledStates = 12;
#endif

template <int kWidth>
class SimdBackend final : public Backend {
  using V = Pack<kWidth>;
  using Map = LaneMap<kWidth>;
  using Stage = RiccatiStage<V>;

 public:
  SimdBackend(const Problem& problem, Arena& arena) : problem_(problem) {
    lay_out(arena);
    const std::size_t n = problem.dims.nz();
    scratch_.product = arena.take<V>(problem.dims.nx * n);
    scratch_.matrix = arena.take<V>(n * n);
    scratch_.vector = arena.take<V>(n);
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

    bool with_lambda = false;
    for (const NewtonSystem* system : systems) with_lambda |= system && system->wants_lambda;
    sweep(factorise, with_lambda);

    z_map_.scatter(z_, tables([](auto& s, int) { return s.z.data; }));
    lambda_map_.scatter(
        lambda_, tables([](auto& s, int) { return s.wants_lambda ? s.lambda.data : nullptr; }));
    for (int lane = 0; factorise && lane < kWidth; ++lane) {
      if (systems[lane]) systems[lane]->smallest_pivot = lane_of(scratch_.smallest_pivot, lane);
    }
  }

 private:
  struct Kernels {
    decltype(&Riccati<V, 0>::factorise) factorise;
    decltype(&Riccati<V, 0>::backward) backward;
    decltype(&Riccati<V, 0>::forward) forward;
  };

  static double& lane_of(V& value, int lane) { return reinterpret_cast<double*>(&value)[lane]; }

  static Kernels kernels_for(const Segment& segment) {
    auto of = [](auto nx) {
      using Steps = Riccati<V, nx()>;
      return Kernels{Steps::factorise, Steps::backward, Steps::forward};
    };
    Kernels kernels = of(Constant<0>{});
    if (segment.nx == segment.next_nx) {
      with_size<(kWidth >= 4 ? kUnrolledStates : 0)>(segment.nx,
                                                     [&](auto nx) { kernels = of(nx); });
    }
    return kernels;
  }

  // Lanes that only solve again keep their matrices, so factorising gives them the same factors.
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
        tables([](auto& s, int) { return s.wants_factors ? s.weights.data : nullptr; }), weights_);

    scratch_.is_damped = std::ranges::any_of(systems, [](const NewtonSystem* system) {
      return system && system->scaling.adds_curvature(system->damping);
    });
    for (int lane = 0; scratch_.is_damped && lane < kWidth; ++lane) {
      const NewtonSystem* const system = systems[lane];
      for (const Segment& s : problem_.segments) {
        for (int j = 0; system && j < s.nu + s.nx; ++j) {
          lane_of(stages_[s.first].damping[j], lane) =
              system->scaling.added_curvature(problem_.variable(s, j), system->damping);
        }
      }
    }
  }

  void sweep(bool factorise, bool with_lambda) {
    const int count = problem_.dims.stages;
    if (factorise) scratch_.smallest_pivot = splat<V>(kInfinity);
    for (int k = count - 1; k >= 0; --k) {
      if (factorise) kernels_[k].factorise(stages_[k], stages_[k + 1], scratch_);
      kernels_[k].backward(stages_[k], stages_[k + 1], scratch_.vector);
    }
    std::copy_n(stages_[0].lambda, stages_[0].nx, scratch_.vector);
    for (int k = 0; k < count; ++k) {
      kernels_[k].forward(stages_[k], stages_[k + 1], scratch_.vector, with_lambda);
    }
  }

  // Gives each stage `size(segment)` consecutive elements of one array. A constant matrix is stored
  // once for its whole segment.
  template <class Size, class Member>
  V* allocate(Arena& arena, Member member, Size size, bool Segment::* constant = nullptr) {
    auto copies = [&](const Segment& s) { return constant && s.*constant ? 1 : s.count; };
    std::size_t total = 0;
    for (const Segment& s : problem_.segments) total += std::size_t(size(s)) * copies(s);
    V* const start = arena.take<V>(total);
    V* next = start;
    for (const Segment& s : problem_.segments) {
      for (int k = 0; k < s.count; ++k) {
        stages_[s.first + k].*member = next + std::size_t(size(s)) * (k % copies(s));
      }
      next += std::size_t(size(s)) * copies(s);
    }
    return start;
  }

  // Pairs each row of a table with the element `offset(segment, row)` of every stage, if not -1.
  template <class Member, class Offset>
  void connect(Map& map, const V* start, Member member, int rows, Offset offset) {
    for (int row = 0; row < rows; ++row) {
      for (const Segment& s : problem_.segments) {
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
    for (const Segment& s : problem_.segments) {
      auto places = [&](const Pattern& pattern) {
        int* const result = arena.take<int>(pattern.size());
        std::ranges::transform(pattern, result, [&](Entry entry) {
          return problem_.local(s, entry.row) * (s.nu + s.nx) + problem_.local(s, entry.column);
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
      kernels_.insert(kernels_.end(), s.count, kernels_for(s));
    }

    auto n = [](const Segment& s) { return s.nu + s.nx; };
    auto hessian_size = [](const Segment& s) { return int(s.hessian.size()); };
    auto weights_size = [](const Segment& s) { return int(s.weights.size()); };
    dynamics_ = allocate(
        arena, &Stage::dynamics, [&](auto& s) { return s.next_nx * n(s); },
        &Segment::constant_jacobian);
    hessian_ = allocate(arena, &Stage::hessian, hessian_size, &Segment::constant_hessian);
    weights_ = allocate(arena, &Stage::weights, weights_size);
    allocate(arena, &Stage::factor, [&](auto& s) { return s.nu * n(s); });
    allocate(arena, &Stage::cost_to_go, [](auto& s) { return s.nx * s.nx; });
    z_ = allocate(arena, &Stage::z, n);
    lambda_ = allocate(arena, &Stage::lambda, [](auto& s) { return s.nx; });

    auto in_order = [](auto size) {
      return [=](const Segment& s, int row) { return row < size(s) ? row : -1; };
    };
    connect(hessian_map_, hessian_, &Stage::hessian, problem_.most(hessian_size),
            in_order(hessian_size));
    connect(weights_map_, weights_, &Stage::weights, problem_.most(weights_size),
            in_order(weights_size));
    connect(lambda_map_, lambda_, &Stage::lambda, dims.nx, in_order([](auto& s) { return s.nx; }));
    connect(z_map_, z_, &Stage::z, dims.nz(), [&](const Segment& s, int row) {
      return problem_.has_variable(s, row) ? problem_.local(s, row) : -1;
    });
    connect(dynamics_map_, dynamics_, &Stage::dynamics,
            problem_.most([](auto& s) { return s.jacobian.size(); }), [&](auto& s, int row) {
              if (row >= int(s.jacobian.size())) return -1;
              return s.jacobian[row].row * n(s) + problem_.local(s, s.jacobian[row].column);
            });
  }

  const Problem& problem_;
  std::vector<Stage> stages_;
  std::vector<Kernels> kernels_;
  V *dynamics_, *hessian_, *weights_, *z_, *lambda_;
  Map dynamics_map_, hessian_map_, weights_map_, z_map_, lambda_map_;
  RiccatiScratch<V> scratch_{};
  std::array<std::uint64_t, kWidth> jacobian_versions_{}, hessian_versions_{};
};

}  // namespace

std::unique_ptr<Backend> make_simd_backend(const Problem& problem, int lanes, Arena& arena) {
  if (lanes == 1) return std::make_unique<SimdBackend<1>>(problem, arena);
  return std::make_unique<SimdBackend<kLanes>>(problem, arena);
}

}  // namespace diffmpc
