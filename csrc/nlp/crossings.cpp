#include "nlp/crossings.hpp"

namespace diffmpc {
namespace {

// A crossing stays shut for the rest of the iteration, and then until its kink has a price.
constexpr double kShut = 1, kJustShut = 2;

}  // namespace

Crossings::Crossings(const Nlp& nlp, Arena& arena) : nlp_(nlp), limits_(nlp.limits) {
  const Problem& problem = nlp.problem;
  for (Table* table :
       {&limits_.l1, &limits_.l2, &limits_.soft, &limits_.equality, &limits_.unsmoothed,
        &is_lifted_, &shut_, &gap_[0], &gap_[1], &mu_[0], &mu_[1]}) {
    *table = kink_table(problem, arena);
  }
  stationarity_ = Table(arena, problem.has_kinks ? problem.dims.nz() : 0, problem.dims.stride);
  limits_.unsmoothed.copy(nlp.limits.unsmoothed);
  for_each_lifted([&](int row, int pin, int) {
    is_lifted_.data[row] = 1;
    limits_.unsmoothed.data[pin] = 1;
  });
}

template <class Visit>
void Crossings::for_each_lifted(Visit visit) const {
  const int stride = nlp_.problem.dims.stride;
  for (const Segment& segment : nlp_.problem.segments) {
    for (int index = 0; index < segment.lifted; ++index) {
      for (int k = segment.first; k < segment.first + segment.count; ++k) {
        visit((segment.first_kink() + index) * stride + k,
              (segment.first_pin() + index) * stride + k,
              (segment.first_crossing + index) * stride + k);
      }
    }
  }
}

Qp Crossings::added_to(const Qp& qp, const Iterate& iterate, Table values) {
  const Limits& own = qp.limits;
  Mask any_soft{}, any_row{};
  for (int i = 0; i < is_lifted_.blocks; ++i) {
    const Mask kink = nlp_.pieces.is_kink[i] > 0, lifted = is_lifted_[i] > 0;
    const Vec price = iterate.prices[i], side = iterate.side(i);
    const Vec dual_distance = price * qp.scaling.schur[i], tolerance = qp.tolerance[i];
    shut_[i] = only((dual_distance <= tolerance) | (shut_[i] == kJustShut), shut_[i]);
    const Mask open = (dual_distance >= -tolerance) & (shut_[i] == 0) & (own.movable[i] > 0);
    const Mask soft = kink & ~lifted & (price > 0), has_row = soft | (lifted & open);
    any_soft |= soft;
    any_row |= has_row;
    limits_.soft[i] = soft ? splat(1) : own.soft[i];
    limits_.l1[i] = soft ? price : own.l1[i];
    limits_.l2[i] = (soft & (iterate.spacings[i] > 0)) ? price / iterate.spacings[i] : own.l2[i];
    limits_.equality[i] = own.equality[i];
    const Vec gap = has_row ? side * values[i] : splat(kInfinity);
    // A guess has no multipliers for its kinks, but those that it sits on are likely to be held.
    const Vec likely = only((gap <= tolerance) & (splat(is_start_) > 0), max(price, 0) / 2);
    for (int s = 0; s < 2; ++s) {
      const Mask is_own = has_row & (side == -kSign[s]);
      gap_[s][i] = is_own ? gap : kink ? splat(kInfinity) : qp.gap[s][i];
      mu_[s][i] = kink ? only(is_own, max(qp.mu[s][i], likely)) : qp.mu[s][i];
    }
  }

  stationarity_.copy(qp.stationarity);
  for_each_lifted([&](int row, int pin, int crossing) {
    if (std::min(gap_[0].data[row], gap_[1].data[row]) == kInfinity) return;
    const double price = iterate.prices.data[row];
    const double least = qp.tolerance.data[pin] / qp.scaling.schur.data[pin];
    stationarity_.data[crossing] = price - std::fabs(qp.y.data[row]);
    limits_.equality.data[pin] = 0;
    gap_[1].data[pin] = kInfinity;
    mu_[0].data[pin] = std::max(price - mu_[0].data[row] - mu_[1].data[row], least);
  });

  limits_.any_soft = own.any_soft || any(any_soft);
  limits_.any_inequality = own.any_inequality || any(any_row);
  limits_.any_unsmoothed = any(any_row);
  limits_.may_conflict = own.may_conflict;
  return {.matrices = qp.matrices,
          .scaling = qp.scaling,
          .limits = limits_,
          .stationarity = stationarity_,
          .defect = qp.defect,
          .gap = gap_,
          .mu = mu_,
          .slack = qp.slack,
          .y = qp.y,
          .tau = qp.tau,
          .damping = qp.damping,
          .row_size = qp.row_size,
          .tolerance = qp.tolerance,
          .least_cost_scale = qp.least_cost_scale,
          .accuracy = qp.accuracy,
          .ill_conditioned = qp.ill_conditioned};
}

// Both of such a kink's inequalities are slack.
bool Crossings::shut_those_exploited(const Qp& qp, const QpSolution& step) {
  bool any = false;
  for_each_lifted([&](int row, int pin, int) {
    if (limits_.equality.data[pin] > 0) return;
    auto is_slack = [&](int place) {
      const double move = step.rows.data[place];
      const double distance = std::min(gap_[0].data[place] + move, gap_[1].data[place] - move);
      const double mu = step.mu[0].data[place] + step.mu[1].data[place];
      return distance > std::max(mu * qp.scaling.schur.data[place], qp.tolerance.data[row]);
    };
    if (!is_slack(row) || !is_slack(pin)) return;
    shut_.data[row] = kJustShut;
    any = true;
  });
  return any;
}

void Crossings::read_step(const Qp& qp, const Iterate& iterate, Direction& step) {
  is_start_ = false;
  shut_.assign([&](int i) { return min(shut_[i], kShut); });
  // First as for a soft row: how far each kink is crossed, and the multiplier of that distance.
  Vec cost{};
  for (int i = 0; i < is_lifted_.blocks; ++i) {
    const Mask kink = nlp_.pieces.is_kink[i] > 0;
    const Vec beyond = step.crossed[i] = only(kink, step.slack[0][i] + step.slack[1][i]);
    step.opposite[i] = only(kink, limits_.l1[i] - step.mu[0][i] - step.mu[1][i]);
    cost += limits_.l1[i] * beyond;
    for (int s = 0; s < 2; ++s) step.slack[s][i] = only(~kink, step.slack[s][i]);
  }
  step.crossing_cost = sum_of(cost);
  for_each_lifted([&](int row, int pin, int crossing) {
    const double beyond = step.crossed.data[row] = std::exchange(step.z.data[crossing], 0);
    step.opposite.data[row] = step.mu[0].data[pin];
    step.crossing_cost += iterate.gradient.data[crossing] * beyond;
    step.rows.data[row] += iterate.thresholds.data[row] < 0 ? -beyond : beyond;
    step.rows.data[pin] = step.mu[0].data[pin] = step.mu[1].data[pin] = 0;
  });

  for (int i = 0; i < is_lifted_.blocks; ++i) {
    const Vec schur = qp.scaling.schur[i], mu = step.mu[0][i] + step.mu[1][i];
    const Vec gap = min(gap_[0][i], gap_[1][i]);
    const Mask has_row = (nlp_.pieces.is_kink[i] > 0) & (gap < kInfinity);
    const Mask crossed = has_row & (step.crossed[i] > max(step.opposite[i] * schur, 0));
    const Mask held = has_row & (mu * schur > max(gap + iterate.side(i) * step.rows[i], 0));
    step.crossed[i] = only(crossed, splat(1));
    step.opposite[i] = only(held & ~crossed, max(step.opposite[i], 0));
  }
}

}  // namespace diffmpc
