#include "nlp/iterates.hpp"

#include "nlp/perturbation.hpp"

namespace diffmpc {
namespace {

// A solution may be zero, and is then found to what rounding leaves of the start's size. This is
// the share of the start's cost scale below which the tolerances do not fall.
constexpr double kMemory = 1e-16;
// The growth in cost scale after which the units are chosen anew.
constexpr double kOutgrown = 1e6;
// In units, the first move away from a saddle, and the later ones: longer, and the other way.
constexpr double kFirstEscape = 0.01, kLaterEscape = -0.1;

}  // namespace

Iterates::Iterates(Nlp& nlp, double tolerance, Arena& arena)
    : present(nlp.problem, arena),
      trial(nlp.problem, arena),
      units(nlp.problem, arena),
      tolerances(nlp.problem, tolerance, arena),
      nlp_(nlp) {}

void Iterates::start_cold() {
  for (Table table : {present.z, present.lambda, present.y, present.mu[0], present.mu[1],
                      present.slack[0], present.slack[1]}) {
    table.fill(0);
  }
  nlp_.pieces.start(present);
  present.bends.slopes.fill(0);
  present.bends.secant_share.fill(1);
  hold_states_at_x0();
}

void Iterates::hold_states_at_x0() const {
  const Problem& problem = nlp_.problem;
  for (const Segment& segment : problem.segments) {
    for (int i = 0; i < segment.nx; ++i) {
      std::fill_n(present.z.row(problem.dims.nu + i) + segment.first, segment.count,
                  nlp_.evaluator.inputs.x0.data[i]);
    }
  }
}

void Iterates::start_warm() {
  const Problem& problem = nlp_.problem;
  for (const int i : problem.given_states) {
    present.z.at(problem.dims.nu + i, 0) = nlp_.evaluator.inputs.x0.data[i];
  }
  nlp_.pieces.start(present);
  present.bends.slopes.fill(Bends::kOwnSlope);
  present.bends.secant_share.fill(0);
  const Limits& limits = nlp_.limits;
  for (int s = 0; s < 2; ++s) {
    present.mu[s].assign([&](int i) {
      const Mask can_hold = limits.movable[i] + limits.soft[i] > 0;
      return only(can_hold & (abs(limits.bound[s][i]) < kInfinity),
                  max(kSign[s] * present.y[i], 0));
    });
    present.slack[s].fill(0);
  }
}

bool Iterates::simulate() {
  const Dimensions& dims = nlp_.problem.dims;
  for (int k = 1; k < dims.stages; ++k) {
    if (!nlp_.evaluate(present, k > 1 ? &present : nullptr)) return false;
    for (int i = 0; i < dims.nx; ++i) present.z.at(dims.nu + i, k) += present.defect.at(i, k);
  }
  return true;
}

bool Iterates::perturb(int attempt) {
  const Perturbation perturbation{attempt == 0 ? kFirstEscape : kLaterEscape,
                                  Perturbation::Signs::kAlike, Perturbation::Reach::kControls};
  trial.copy(present);
  perturbation.apply(nlp_, units.variable, present.z);
  if (nlp_.evaluate(present) && refresh()) return true;
  present.copy(trial);
  nlp_.evaluate(present);
  return false;
}

// Each slack goes to its row's violation. With smoothing, each pair needs a positive distance too.
void Iterates::reset_slacks() {
  const Limits& limits = nlp_.limits;
  for (int s = 0; s < 2; ++s) {
    for (int i = 0; i < present.y.blocks; ++i) {
      const Mask soft = (limits.soft[i] > 0) & (present.gap[s][i] < kInfinity);
      Vec slack = only(soft, max(-present.gap[s][i], 0));
      const Vec most = limits.l1[i] + limits.l2[i] * slack;
      const Vec mu = present.mu[s][i] = soft ? min(present.mu[s][i], most) : present.mu[s][i];
      if (smoothing() > 0) {
        const Vec reach = sqrt(tau * nlp_.scaling.schur[i]);
        const Vec distance = present.interior[s][i] = min(tau / mu, reach);
        slack = only(soft, max(min(tau / (most - mu), reach), distance - present.gap[s][i]));
      }
      present.slack[s][i] = slack;
    }
  }
}

bool Iterates::refresh() {
  last_step = {};
  bool finite = true;
  if (nlp_.problem.any_soft || nlp_.is_elastic() || smoothing() > 0 || !is_zero(present.slack[0]) ||
      !is_zero(present.slack[1])) {
    reset_slacks();
    finite = nlp_.evaluate(present);
  }
  measure_error();
  return finite;
}

void Iterates::choose_units() {
  const CostScales scales(nlp_, present);
  units.set(nlp_, present, scales.generous());
  least_cost_scale_ = kMemory * std::max(scales.of_residuals, scales.of_values);
}

bool Iterates::has_outgrown_units() const { return of_residuals_ > kOutgrown * units.cost_scale; }

// The tolerances then come to about ten times the errors.
void Iterates::allow_for_rounding() {
  const Dimensions& dims = nlp_.problem.dims;
  const Scaling& scaling = nlp_.scaling;
  nlp_.bound_rounding(present, trial);
  Vec of_rows{};
  for (int i = 0; i < trial.rows.blocks; ++i) {
    of_rows = max(trial.rows[i] * trial.rows[i] / scaling.schur[i], of_rows);
  }
  double noise = std::sqrt(max_of(of_rows));
  for (int j = 0; j < dims.nz(); ++j) {
    const double residual = largest_in_row(trial.stationarity.row(j), dims.stages);
    const double defect =
        j < dims.nu ? 0 : largest_in_row(trial.defect.row(j - dims.nu), dims.stages);
    const double inverse_root = scaling.inverse_root_metric[j];
    noise = std::max({noise, residual * inverse_root, defect / inverse_root});
  }
  const double root = noise / tolerances.stated;
  if (std::isfinite(root)) least_cost_scale_ = std::max(least_cost_scale_, root * root);
  measure_error();
}

void Iterates::measure_error() {
  const CostScales scales(nlp_, present);
  of_residuals_ = std::min(scales.of_residuals, scales.of_values);
  tolerances.set(nlp_, present, std::max(scales.cautious(), least_cost_scale_));
  error = error_at(present);
}

// Each residual moves the objective by its multiplier, to first order.
double Iterates::uncertainty() const {
  const Iterate& at = present;
  Vec total{};
  for (int i = 0; i < at.defect.blocks; ++i) total += abs(at.lambda[i] * at.defect[i]);
  for (int s = 0; s < 2; ++s) {
    for (int i = 0; i < at.y.blocks; ++i) {
      const Vec mu = at.mu[s][i], product = mu * (at.gap[s][i] + at.slack[s][i]);
      total += only(mu > 0, abs(product - only(nlp_.limits.is_smoothed(i), splat(smoothing()))));
    }
  }
  return 2 * sum_of(total) + Tolerances::kRounding * (std::fabs(at.cost) + at.penalty);
}

bool Iterates::try_step(const Direction& step, double length) {
  const Iterate &from = present, &to = trial;
  auto advance = [=](Table out, Table start, Table change) {
    out.assign([=](int i) { return start[i] + length * change[i]; });
  };
  auto blend = [=](Table out, Table start, Table end) {
    out.assign([=](int i) { return (1 - length) * start[i] + length * end[i]; });
  };
  advance(to.z, from.z, step.z);
  advance(to.lambda, from.lambda, step.lambda);
  for (int s = 0; s < 2; ++s) {
    blend(to.mu[s], from.mu[s], step.mu[s]);
    if (nlp_.limits.any_soft) {
      blend(to.slack[s], from.slack[s], step.slack[s]);
    } else {
      to.slack[s].fill(0);
    }
    if (smoothing() == 0) continue;
    to.interior[s].assign([&](int i) {
      const Vec distance = max(from.gap[s][i] + from.slack[s][i], from.interior[s][i]);
      return (1 - length) * distance + length * tau / step.mu[s][i];
    });
  }
  for (int i = 0; i < step.crossed.blocks; ++i) {
    const Mask crossed = step.crossed[i] > 0;
    nlp_.pieces.prefer(to, i, crossed ? -from.side(i) : from.side(i), tolerances.reachable(i));
    for (int s = 0; s < 2; ++s) to.mu[s][i] = only(~crossed, to.mu[s][i]);
  }
  return nlp_.evaluate(trial, &present, &step.opposite);
}

bool Iterates::confirm_roots() {
  if (present.roots.size() == 0) return true;
  const bool finite = nlp_.evaluate(present);
  measure_error();
  return finite;
}

void Iterates::accept(const QpSolution& step, double length) {
  std::swap(present, trial);
  measure_error();
  last_step = {length, 0};
  if (nlp_.problem.linear_quadratic && error.relative <= 1) return;
  for (int j = 0; j < nlp_.problem.dims.nz(); ++j) {
    const double move = largest_in_row(step.z.row(j), nlp_.problem.dims.stages);
    last_step.size = std::max(last_step.size, move / tolerances.size[j]);
  }
  Bends::advance(trial.bends, present.bends, last_step.size);
}

}  // namespace diffmpc
