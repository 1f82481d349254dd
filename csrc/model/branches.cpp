#include "model/branches.hpp"

namespace diffmpc {
namespace {

// Converged: |step| <= kTolerance * |z| for each unknown. The next step would be lost in rounding.
constexpr double kTolerance = 1e-10;
// Or: |step| <= kNoiseMargin * its rounding error, as at a root of zero. The bound on that can be
// far too high, so it counts only once the Jacobian changes by less than kSettled.
constexpr double kNoiseMargin = 2, kSettled = 1e-5;
// The factor by which a slope may change in a step. A whole step down an exponential needs e.
constexpr double kMostChange = 3;
// The share by which the mean slope may lie outside the slopes at a step's ends.
constexpr double kMostDip = 0.05;
// A step is very short if its length and its share of each unknown's reach are at most kShort. An
// unknown that starts at zero has no reach, so below kShortest the length alone decides.
constexpr double kShort = 1e-6, kShortest = 1e-30;
// A move of less than this many rounding errors says nothing of the slope.
constexpr double kNoiseMoves = 100;
// The first step from a start only measures the curvature. Each later one is as long as would
// double a slope at that rate. The length never falls by more than a factor, as after a refusal.
constexpr double kProbe = 1e-3, kFactor = 4;
// Enough to pass a few sharp kinks, or to fall by sixty orders of magnitude.
constexpr int kMaxRounds = 400;

Vec at(Table table, int row, int first) { return load(table.row(row) + first); }

void set(Table table, int row, int first, Mask where, Vec value) {
  store(table.row(row) + first, where ? value : at(table, row, first));
}

Mask is_near_one(Vec ratio) { return (ratio <= kMostChange) & (ratio * kMostChange >= 1); }

}  // namespace

BranchFinder::BranchFinder(const Problem& problem, NewtonTables& tables, Arena& arena)
    : tables_(tables) {
  const int size =
      most_of_roots(problem, [](auto& root, int) { return root.start ? root.size : 0; });
  const int stride = problem.dims.stride;
  for (Table* table : {&length_, &determinant_, &is_open_, &is_guess_}) {
    *table = Table(arena, 1, stride);
  }
  for (Table* table : {&start_, &reach_, &anchor_, &direction_, &residual_}) {
    *table = Table(arena, size, stride);
  }
  jacobian_ = Table(arena, size * size, stride);
  sides_ = Table(arena, tables.most_denominators, stride);
  inverse_ = arena.take<Vec>(size * size);
  step_ = arena.take<Vec>(size);
}

void BranchFinder::begin(const Segment& segment, const Segment::Root& root, Table roots,
                         const Table* guess) {
  size_ = root.size;
  denominators_ = root.denominators;
  roots_ = roots;
  roots_.data = roots.row(root.offset);
  for (int first = segment.first, end = first + segment.count; first < end; first += kLanes) {
    const Mask stages = first_lanes(end - first);
    set(length_, 0, first, stages, Vec{});
    set(is_open_, 0, first, stages, splat(1));
    set(is_guess_, 0, first, stages, splat(guess != nullptr));
    for (int i = 0; i < size_; ++i) {
      const Vec start = at(tables_.offset, i, first);
      set(start_, i, first, stages, start);
      set(reach_, i, first, stages, abs(start));
      set(roots_, i, first, stages, guess ? at(*guess, root.offset + i, first) : start);
    }
  }
}

// One evaluation's worth for a vector of stages. Returns whether any goes on.
bool BranchFinder::advance(int first, Mask stages, int round) {
  // Most roots are scalars, whose loops cost more than their arithmetic.
  if (size_ == 1) return advance(first, stages, round, std::integral_constant<int, 1>{});
  return advance(first, stages, round, size_);
}

template <class Size>
bool BranchFinder::advance(int first, Mask stages, int round, Size size) {
  const Mask open = stages & (at(is_open_, 0, first) > 0);
  if (!any(open)) return false;
  const Vec determinant = invert(first, open, size);
  const Review step = review(first, determinant, size);

  const Vec length = at(length_, 0, first);
  const Mask is_first = length == 0;
  const Mask taken =
      open & step.finite & (is_first | (step.same_sign & (step.is_smooth | step.is_short)));
  const Mask found = taken & step.has_converged;
  const Mask at_fold = step.finite & step.is_short;
  const Mask lost = open & ~taken & (is_first | at_fold | (length < kShortest / kFactor));
  const Mask restarts = lost & (at(is_guess_, 0, first) > 0);
  const Mask failed = open & ~found & (round < kMaxRounds ? lost & ~restarts : open);
  const Mask goes_on = open & ~found & ~failed;
  if (any(found | failed)) finish(first, found, failed, size);
  if (!any(goes_on)) return false;

  move_anchor(first, taken, determinant, size);
  const Vec opening = at(is_guess_, 0, first) > 0 ? splat(1) : splat(kProbe);
  const Vec later = taken ? max(step.safe_length, length / kFactor) : length / kFactor;
  const Vec next = only(~restarts, is_first ? opening : later);
  set(length_, 0, first, goes_on, next);
  set(is_guess_, 0, first, restarts, Vec{});
  for (int i = 0; i < size; ++i) {
    const Vec start = at(start_, i, first);
    const Vec point = at(anchor_, i, first) + next * at(direction_, i, first);
    set(roots_, i, first, goes_on, restarts ? start : point);
    set(reach_, i, first, restarts, abs(start));
  }
  return true;
}

// The inverse Jacobian, by columns, and Newton's step. Returns the determinant.
template <class Size>
Vec BranchFinder::invert(int first, Mask open, Size size) {
  if (size == 1) {
    const Vec slope = open ? at(tables_.jacobian, 0, first) : splat(1);
    inverse_[0] = 1 / slope;
    step_[0] = -inverse_[0] * only(open, at(tables_.residual, 0, first));
    return slope;
  }
  const Vec determinant = tables_.lu.factorise(tables_.jacobian, size, first, open);
  std::fill_n(step_, size, Vec{});
  for (int j = 0; j < size; ++j) {
    Vec* const column = inverse_ + j * size;
    for (int i = 0; i < size; ++i) column[i] = splat(i == j);
    tables_.lu.solve(column);
    const Vec residual = only(open, at(tables_.residual, j, first));
    for (int i = 0; i < size; ++i) step_[i] -= column[i] * residual;
  }
  return determinant;
}

template <class Size>
BranchFinder::Review BranchFinder::review(int first, Vec determinant, Size size) const {
  const Vec length = at(length_, 0, first), before = at(determinant_, 0, first);
  const Mask all = ~Mask{};
  Mask finite = all, is_smooth = all, is_small = all, is_noise = all, is_settled = length == 1;
  Mask is_short = length <= kShort;
  Vec safe_length = splat(1);
  Vec diagonal = splat(1);  // its product
  for (int i = 0; i < size; ++i) {
    // Row i of the inverse, times J(a), -r(a) and the rounding of r.
    Vec change{}, reached{}, jitter{};
    for (int j = 0; j < size; ++j) {
      const Vec entry = inverse_[j * size + i];
      change += entry * at(jacobian_, i * size + j, first);
      reached -= entry * at(residual_, j, first);
      jitter += abs(entry) * (kEpsilon * at(tables_.noise, j, first));
    }
    const Vec d = at(direction_, i, first), distance = abs(step_[i]), move = abs(length * d);
    const Mask stays = move <= kShort * at(reach_, i, first);
    // With the slope at z the step would have had the direction `reached`.
    const Vec mean = reached - step_[i], margin = kMostDip * min(abs(d), abs(reached));
    const Mask is_between = (mean >= length * (min(d, reached) - margin)) &
                            (mean <= length * (max(d, reached) + margin));
    is_smooth &= is_near_one(change) & (is_between | stays | (move <= kNoiseMoves * jitter));
    diagonal *= change;
    const Vec doubling = move * abs(change) / (abs(1 - change) * distance);
    safe_length = d != 0 ? min(doubling, safe_length) : safe_length;
    is_short &= stays;
    finite &= distance < kInfinity;
    const Mask small = distance <= kTolerance * abs(at(roots_, i, first));
    is_small &= small;
    is_noise &= small | (distance <= kNoiseMargin * jitter);
    is_settled &= abs(change - 1) <= kSettled;
  }
  for (int i = 0; i < denominators_; ++i) {
    is_smooth &= ~(at(tables_.sides, i, first) * at(sides_, i, first) < 0);
  }
  return {.finite = finite,
          .same_sign = (determinant < 0) == (before < 0),
          .is_smooth =
              size == 1 ? is_smooth : is_smooth & is_near_one(before / (determinant * diagonal)),
          .is_short = is_short | (length <= kShortest),
          .has_converged = is_small | (is_noise & is_settled),
          .safe_length = safe_length};
}

template <class Size>
void BranchFinder::move_anchor(int first, Mask moved, Vec determinant, Size size) {
  auto keep = [&](Table to, Table from, int rows) {
    for (int i = 0; i < rows; ++i) set(to, i, first, moved, at(from, i, first));
  };
  keep(anchor_, roots_, size);
  keep(residual_, tables_.residual, size);
  keep(jacobian_, tables_.jacobian, size * size);
  keep(sides_, tables_.sides, denominators_);
  set(determinant_, 0, first, moved, determinant);
  for (int i = 0; i < size; ++i) {
    set(direction_, i, first, moved, step_[i]);
    set(reach_, i, first, moved, max(abs(at(roots_, i, first)), at(reach_, i, first)));
  }
}

template <class Size>
void BranchFinder::finish(int first, Mask found, Mask failed, Size size) {
  const Mask done = found | failed;
  set(is_open_, 0, first, done, Vec{});
  for (int i = 0; i < size; ++i) {
    set(roots_, i, first, done, found ? at(roots_, i, first) + step_[i] : splat(kNaN));
  }
  for (int i = 0; i < size * size; ++i) set(roots_, size + i, first, done, inverse_[i]);
}

}  // namespace diffmpc
