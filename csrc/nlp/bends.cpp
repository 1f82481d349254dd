#include "nlp/bends.hpp"

namespace diffmpc {
namespace {

// Where the cost is flat beyond a bend, the iterates approach its edge and stop at less curvature
// than this.
constexpr double kUncertain = 1e-2;
// secant_share = min(1, the step's relative size / kLongStep)
constexpr double kLongStep = 1e-1;

Table bend_table(const Problem& problem, Arena& arena) {
  return Table(arena, problem.most([](const Segment& s) { return s.bends; }), problem.dims.stride);
}

// r and its derivatives. An argument that is not a number counts as far below.
struct Shape {
  explicit Shape(Vec t)
      : inside(t * t < 1),
        side(t > 0 ? splat(1) : splat(-1)),
        chord(inside ? 1.5 - 0.5 * t * t : only(t == t, side / t)),
        slope(inside ? chord * t : side),
        curvature(only(inside, 1.5 - 1.5 * t * t)) {}

  // For an iterate that has the slope `carried`.
  Vec curvature_for_step(Vec carried) const {
    const Vec lag = only(carried != Bends::kOwnSlope, slope - carried);
    return max(curvature + chord * slope * lag, 0);
  }

  Mask inside;
  Vec side, chord, slope, curvature;  // the second is r'(t) / t
};

}  // namespace

Bends::State::State(const Problem& problem, Arena& arena)
    : secant_share(arena, problem.has_bends, 1) {
  for (Table* table : {&arguments, &prices, &densities, &slopes})
    *table = bend_table(problem, arena);
}

Bends::Bends(const Problem& problem, Evaluator& evaluator, Arena& arena) {
  int slot = kBendIsAbove;
  for (Table* table : {&is_above_, &slopes_, &intercepts_, &convex_weights_, &concave_weights_}) {
    evaluator.bind(Slot(slot++), *table = bend_table(problem, arena));
  }
  const int entries = problem.most([](const Segment& s) { return s.hessian.size(); });
  convex_hessian = Table(arena, problem.has_bends ? entries : 0, problem.dims.stride);
  evaluator.bind(kConvexHessian, convex_hessian);
}

// The tapes have the model's own pieces, so the tangent is that of r(t) - |t|.
void Bends::freeze(const State& state, Curvature kind) const {
  for (int i = 0; i < is_above_.blocks; ++i) {
    const Vec t = state.arguments[i], square = t * t;
    const Vec price = only(abs(state.prices[i]) < kInfinity, state.prices[i]);
    const Shape shape(t);
    is_above_[i] = max(shape.side, 0);
    slopes_[i] = shape.slope - shape.side;
    intercepts_[i] = only(shape.inside, 0.375 * (1 - square) * (1 - square));
    Vec curvature = shape.curvature;
    if (kind == Curvature::kForStep) {
      curvature = shape.curvature_for_step(state.slopes[i]) +
                  state.secant_share.data[0] * max(state.densities[i], 0);
    } else if (kind == Curvature::kCertain) {
      curvature = only(curvature > kUncertain, curvature);
    }
    convex_weights_[i] = max(price, 0) * curvature;
    concave_weights_[i] = min(price, 0) * shape.curvature;
  }
}

bool Bends::any_uncertain(const State& state) {
  Mask found{};
  for (int i = 0; i < state.arguments.blocks; ++i) {
    const Vec curvature = Shape(state.arguments[i]).curvature;
    found |= (curvature > 0) & (curvature <= kUncertain);
  }
  return any(found);
}

void Bends::advance(const State& from, const State& to, double size) {
  to.secant_share.fill(std::min(1.0, size / kLongStep));
  to.slopes.assign([&](int i) {
    const Shape shape(from.arguments[i]);
    const Vec move = to.arguments[i] - from.arguments[i];
    const Vec slope = shape.slope + shape.curvature_for_step(from.slopes[i]) * move;
    return slope == slope ? max(min(slope, 1), -1) : Vec{};
  });
}

}  // namespace diffmpc
