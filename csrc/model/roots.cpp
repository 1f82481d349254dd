#include "model/roots.hpp"

#include <limits>

namespace diffmpc {
namespace {

// Sizes count as at least this, because smaller numbers lose digits to underflow.
constexpr double kTiny = std::numeric_limits<double>::min() / kEpsilon;

// Converged: |step| <= tolerance * size for each unknown. The next step would be lost in rounding.
// Points on the way need only stay near the path.
constexpr double kTolerance = 1e-10, kPathTolerance = 1e-5;
// Or: |H| <= kNoiseMargin * epsilon * noise for each equation, as near an equilibrium at zero. The
// last step came from one rounded H, and the next H is rounded too.
constexpr double kNoiseMargin = 2;
// Along the path, a size is at least this many times its noise, which must not steer.
constexpr double kNoiseSizes = 100;

// A careful iteration goes on if |step| <= kContraction * |last step|, where Kantorovich's theorem
// suggests that no other root is near. Or if the determinant changes by at most kNearlyLinear: a
// state that starts at zero can move late, by all of its size, without feeding back.
constexpr double kContraction = 0.25, kNearlyLinear = 0.05;
// Quadratic convergence needs fewer than the first. The second lets an overshoot of 1e12 halve.
constexpr int kCarefulIterations = 8, kBoldIterations = 50;
// Linear equations take one step, and one more to see that it has converged.
constexpr int kLinearIterations = 2;
// An ignition takes some tens of attempts. The limit ends a path to infinity before it overflows.
constexpr int kMaxAttempts = 300;

// t falls by this factor until the path is entered. No model is stiffer than the limit allows.
constexpr double kRetreat = 8, kSmallestFraction = 1e-20;
// Steps along the path, relative to the sizes. The longest lets t grow fivefold.
constexpr double kFirstLength = 0.5, kLongest = 4;
// A step has kept to its path if |correction| <= kMaxDrift * length and the tangent has turned by
// no more than 25 degrees.
constexpr double kMaxDrift = 0.2, kMinCosine = 0.9;
// A short step is taken even so, since kinks and branch points do not shrink with it. If the
// shortest fails, the path has broken off.
constexpr double kShort = 1e-4, kShortest = 1e-6;
// Only the last step before that may change a denominator's sign.
constexpr double kCrossing = 2 * kShortest;
// A path that is left below this share of its highest t has turned back for good: the solution of
// the ODE escapes within the step, and any root would be an artefact.
constexpr double kTurnedBack = 0.5;

}  // namespace

RootFinder::RootFinder(const Problem& problem, NewtonTables& tables, Arena& arena)
    : tables_(tables) {
  const int size =
      most_of_roots(problem, [](auto& root, int) { return root.start ? 0 : root.size; });
  if (size == 0) return;
  for (double** vector : {&vector_, &direction_}) *vector = arena.take<double>(size + 1);
  for (Vec** vector : {&steps_, &velocities_, &jitters_}) *vector = arena.take<Vec>(size);
  searches_ = arena.take<Search>(problem.dims.stages);
  for (int stage = 0; stage < problem.dims.stages; ++stage) {
    Search& s = searches_[stage];
    s.stage = stage;
    s.sides = arena.take<double>(tables.most_denominators);
    for (double** vector : {&s.point, &s.step, &s.anchor, &s.tangent, &s.sizes}) {
      *vector = arena.take<double>(size + 1);
    }
  }
}

void RootFinder::begin(const Segment& segment, const Segment::Root& root, Table roots,
                       const Table* guess) {
  size_ = root.size;
  denominators_ = root.denominators;
  roots_ = roots;
  roots_.data = roots.row(root.offset);
  for (int stage = segment.first; stage < segment.first + segment.count; ++stage) {
    Search& search = searches_[stage];
    search.lane = (stage - segment.first) % kLanes;
    reset(search, true);
    start_from_zero(search, guess ? Phase::kGuess : Phase::kEnter, 1);
    for (int i = 0; guess && i < size_; ++i) search.point[i] = guess->at(root.offset + i, stage);
    publish(search);
  }
}

// One iteration for a vector of stages, which share the linear algebra. Returns whether any goes
// on.
bool RootFinder::advance(int first, int count) {
  Search* const searches = searches_ + first;
  Mask open{}, done{};
  int left = 0;
  bool near_path = false;
  for (int lane = 0; lane < count; ++lane) {
    const Search& search = searches[lane];
    if (search.phase == Phase::kDone) continue;
    open[lane] = -1;
    ++left;
    near_path |= search.phase == Phase::kFollow || search.point[size_] != 1;
  }
  if (left == 0) return false;
  const Vec determinants = tables_.lu.factorise(tables_.jacobian, size_, first, open);
  solve_for(tables_.residual, first, open, steps_);
  if (near_path) {
    solve_for(tables_.slope, first, open, velocities_);
    solve_for(tables_.noise, first, open, jitters_);
  }
  int finished = 0;
  for (int lane = 0; lane < count; ++lane) {
    if (!open[lane]) continue;
    advance(searches[lane], determinants[lane]);
    if (searches[lane].phase != Phase::kDone) continue;
    done[lane] = -1;
    ++finished;
  }
  if (finished > 0) write_inverse(first, done);
  return finished < left;
}

// The change in w that cancels `side`.
void RootFinder::solve_for(Table side, int first, Mask wanted, Vec* result) const {
  for (int i = 0; i < size_; ++i) result[i] = only(wanted, -load(side.row(i) + first));
  tables_.lu.solve(result);
}

void RootFinder::write_inverse(int first, Mask wanted) {
  for (int column = 0; column < size_; ++column) {
    for (int i = 0; i < size_; ++i) steps_[i] = splat(i == column);
    tables_.lu.solve(steps_);
    for (int i = 0; i < size_; ++i) {
      double* const target = roots_.row((1 + column) * size_ + i) + first;
      store(target, wanted ? steps_[i] : load(target));
    }
  }
}

void RootFinder::advance(Search& search, double determinant) {
  const Outcome outcome = iterate(search, determinant);
  if (outcome != Outcome::kGoOn) {
    ++search.attempts;
    if (search.phase == Phase::kFollow) {
      review_step(search, outcome == Outcome::kConverged);
    } else {
      review_start(search, outcome == Outcome::kConverged);
    }
    search.iterations = 0;
  }
  publish(search);
}

// One iteration of Newton's method: at a fixed t, or in the plane normal to the tangent.
RootFinder::Outcome RootFinder::iterate(Search& search, double determinant) {
  const int stage = search.stage;
  const bool first = search.iterations++ == 0, following = search.phase == Phase::kFollow;
  const double before = std::exchange(search.determinant, determinant);
  if (crosses_pole(search)) {
    search.held_back = true;
    return Outcome::kFailed;
  }
  const double change = first ? kInfinity : std::fabs(determinant / before - 1);
  double* const step = vector_;
  for (int i = 0; i < size_; ++i) step[i] = steps_[i][search.lane];
  step[size_] = 0;
  if (following && !search.landing) {
    read_direction(search);
    const double dt =
        -inner(search, search.tangent, step) / inner(search, search.tangent, direction_);
    for (int i = 0; i <= size_; ++i) step[i] += dt * direction_[i];
  }

  const double tolerance = search.point[size_] == 1 ? kTolerance : kPathTolerance;
  // The bound on the noise can be far too high, so it counts only once the Jacobian has settled.
  bool small = true, finite = true, is_noise = change * change <= tolerance;
  double now = 0, last = 0;
  for (int i = 0; i <= size_; ++i) {
    const double base = i < size_ ? std::fabs(tables_.offset.at(i, stage)) : 0;
    const double size = base + std::fabs(search.point[i]) + kTiny;
    const double distance = std::fabs(step[i]), previous = first ? 0 : std::fabs(search.step[i]);
    small &= distance <= tolerance * size;
    finite &= distance < kInfinity;
    const double weight = 1 / (size + distance + previous);
    now = std::max(now, distance * weight);
    last = std::max(last, previous * weight);
    search.point[i] += search.step[i] = step[i];
  }
  for (int i = 0; is_noise && !small && i < size_; ++i) {
    is_noise = std::fabs(tables_.residual.at(i, stage)) <=
               kNoiseMargin * kEpsilon * tables_.noise.at(i, stage);
  }
  // Off the path, a step across a singular Jacobian may have passed the root that is meant.
  const bool leapt = !first && std::signbit(determinant) != std::signbit(before);
  const bool off_path = search.phase == Phase::kGuess || search.phase == Phase::kEnter;
  if (!finite || (leapt && off_path)) return Outcome::kFailed;
  if (small || is_noise) return Outcome::kConverged;

  const bool bold = search.phase == Phase::kLastResort || (following && search.length <= kShort);
  const bool on_course = bold || first || change <= kNearlyLinear || now <= kContraction * last;
  const int limit = bold ? kBoldIterations : kCarefulIterations;
  return on_course && search.iterations < limit ? Outcome::kGoOn : Outcome::kFailed;
}

// After Newton's method at a fixed t, off the path.
void RootFinder::review_start(Search& search, bool converged) {
  const double t = search.point[size_];
  const bool negative = std::signbit(search.determinant);
  if (search.phase == Phase::kLastResort) return finish(search, converged);
  if (search.phase == Phase::kGuess) {
    return converged ? finish(search, true) : start_from_zero(search, Phase::kEnter, 1);
  }
  if (search.phase == Phase::kOrient) {
    search.oriented = true;
    search.negative = negative;
    return start_from_zero(search, Phase::kEnter, negative ? 1 : 1 / kRetreat);
  }
  // A determinant that has changed its sign since t = 0 shows a root beyond a fold or a pole. But
  // linear equations, which one step solves, have no other.
  const bool linear = t == 1 && search.iterations <= kLinearIterations;
  if (converged && (negative == search.negative || linear)) {
    if (t == 1) return finish(search, true);
    std::fill_n(search.sizes, size_ + 1, 0.0);
    search.length = kFirstLength;
    read_direction(search);
    move_anchor(search, 1);
    return predict(search);
  }
  if (!search.oriented) return start_from_zero(search, Phase::kOrient, 0);
  if (t > kSmallestFraction) return start_from_zero(search, Phase::kEnter, t / kRetreat);
  give_up(search, false);
}

// After the correction of a step along the path.
void RootFinder::review_step(Search& search, bool converged) {
  for (int i = 0; i <= size_; ++i) {
    vector_[i] = search.point[i] - search.anchor[i] - search.length * search.tangent[i];
  }
  const double drift = std::sqrt(inner(search, vector_, vector_)) / search.length;
  read_direction(search);
  const double cosine =
      inner(search, search.tangent, direction_) / std::sqrt(inner(search, direction_, direction_));
  const bool same_path = drift <= kMaxDrift && std::fabs(cosine) >= kMinCosine &&
                         search.orientation == (std::signbit(search.determinant) == (cosine < 0));
  const double t = search.point[size_];
  if (converged && t > 0 && t <= 1 && (same_path || search.length <= kShort)) {
    if (t == 1) return finish(search, true);
    move_anchor(search, cosine < 0 ? -1 : 1);
    if (drift <= kMaxDrift / 2) search.length = std::min(2 * search.length, kLongest);
  } else {
    search.length /= 2;
  }
  predict(search);
}

// Makes Newton's point the anchor, with t running in the direction of `sign`.
void RootFinder::move_anchor(Search& search, double sign) {
  for (int i = 0; i <= size_; ++i) {
    double size = std::fabs(search.anchor[i] = search.point[i]);
    if (i < size_) {
      const double jitter = kNoiseMargin * kEpsilon * std::fabs(jitters_[i][search.lane]);
      size += std::fabs(tables_.offset.at(i, search.stage)) + kNoiseSizes * jitter;
    }
    search.sizes[i] = std::max(search.sizes[i], size);
  }
  for (int i = 0; i < denominators_; ++i) search.sides[i] = tables_.sides.at(i, search.stage);
  const double factor = sign / std::sqrt(inner(search, direction_, direction_));
  for (int i = 0; i <= size_; ++i) search.tangent[i] = factor * direction_[i];
  search.orientation = std::signbit(search.determinant) == (sign < 0);
}

// Starts the next step, or gives the path up.
void RootFinder::predict(Search& search) {
  const double t = search.anchor[size_], speed = search.tangent[size_];
  if (!(search.length >= kShortest) || search.attempts >= kMaxAttempts) {
    return give_up(search, t < kTurnedBack * search.sizes[size_]);
  }
  search.phase = Phase::kFollow;
  search.landing = t + search.length * speed >= 1;
  if (search.landing) search.length = (1 - t) / speed;
  for (int i = 0; i <= size_; ++i) {
    search.point[i] = search.anchor[i] + search.length * search.tangent[i];
  }
  if (search.landing) search.point[size_] = 1;
}

// The path could not be entered, or followed to its end.
void RootFinder::give_up(Search& search, bool turned_back) {
  if (search.held_back) {
    reset(search, false);
    return start_from_zero(search, Phase::kEnter, 1);
  }
  if (turned_back) return finish(search, false);
  search.wary = false;
  start_from_zero(search, Phase::kLastResort, 1);
}

void RootFinder::reset(Search& search, bool wary) {
  search.attempts = search.iterations = 0;
  search.oriented = search.negative = search.held_back = false;
  search.wary = wary;
  std::fill_n(search.sides, denominators_, 1.0);
}

bool RootFinder::crosses_pole(const Search& search) const {
  if (!search.wary || (search.phase == Phase::kFollow && search.length <= kCrossing)) return false;
  for (int i = 0; i < denominators_; ++i) {
    if (tables_.sides.at(i, search.stage) * search.sides[i] < 0) return true;
  }
  return false;
}

void RootFinder::start_from_zero(Search& search, Phase phase, double t) {
  search.phase = phase;
  std::fill_n(search.point, size_, 0.0);
  search.point[size_] = t;
}

void RootFinder::finish(Search& search, bool found) {
  search.phase = Phase::kDone;
  if (!found) std::fill_n(search.point, size_, kNaN);
}

void RootFinder::publish(const Search& search) const {
  for (int i = 0; i < size_; ++i) roots_.at(i, search.stage) = search.point[i];
  tables_.fraction.at(0, search.stage) = search.point[size_];
}

void RootFinder::read_direction(const Search& search) {
  for (int i = 0; i < size_; ++i) direction_[i] = velocities_[i][search.lane];
  direction_[size_] = 1;
}

// An unknown that has been exactly zero so far has no size, and does not count.
double RootFinder::inner(const Search& search, const double* a, const double* b) const {
  double sum = 0;
  for (int i = 0; i <= size_; ++i) {
    if (search.sizes[i] > 0) sum += (a[i] / search.sizes[i]) * (b[i] / search.sizes[i]);
  }
  return sum;
}

}  // namespace diffmpc
