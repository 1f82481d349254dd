#include "nlp/iterates.hpp"

namespace diffmpc {

Iterates::Iterates(Nlp& nlp, double tolerance, Arena& arena)
    : present(nlp.problem, arena), trial(nlp.problem, arena), nlp_(nlp), tolerance_(tolerance) {}

void Iterates::start_cold() {
  const Problem& problem = nlp_.problem;
  for (Table table : {present.z, present.lambda, present.y, present.mu[0], present.mu[1],
                      present.slack[0], present.slack[1]}) {
    table.fill(0);
  }
  for (const Segment& segment : problem.segments) {
    for (int i = 0; i < segment.nx; ++i) {
      std::fill_n(present.z.row(problem.dims.nu + i) + segment.first, segment.count,
                  nlp_.evaluator.inputs.x0.data[i]);
    }
  }
}

void Iterates::start_warm() {
  const Problem& problem = nlp_.problem;
  for (int i = 0; i < problem.segments[0].nx; ++i) {
    present.z.at(problem.dims.nu + i, 0) = nlp_.evaluator.inputs.x0.data[i];
  }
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

bool Iterates::move_within_bounds() {
  bool moved = false;
  const Sides bound = nlp_.limits.bound;
  for (const Segment& segment : nlp_.problem.segments) {
    for (const auto [row, variable] : segment.bounds) {
      for (int k = segment.first; k < segment.first + segment.count; ++k) {
        const double lower = bound[0].at(row, k), upper = bound[1].at(row, k);
        auto margin = [&](double at) {
          return std::min(std::max(1.0, std::fabs(at)), upper - lower) / 100;
        };
        double& z = present.z.at(variable, k);
        const double before = z;
        if (lower > -kInfinity) z = std::max(z, lower + margin(lower));
        if (upper < kInfinity) z = std::min(z, upper - margin(upper));
        moved |= z != before;
      }
    }
  }
  return moved;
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
  const double size = attempt == 0 ? 0.01 : -0.1;
  std::uint64_t random = attempt;
  trial.copy(present);
  for (const Segment& segment : nlp_.problem.segments) {
    for (int j = 0; j < segment.nu; ++j) {
      for (int k = segment.first; k < segment.first + segment.count; ++k) {
        random = random * 6364136223846793005 + 1442695040888963407;  // Knuth's generator
        double& z = present.z.at(j, k);
        z += size * (0.5 + double(random >> 11) * 0x1p-53) * (1 + std::fabs(z));
      }
    }
  }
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
        const Vec reach = sqrt(tau * nlp_.scaling.compliance[i]);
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
  error = error_at(present);
  return finite;
}

bool Iterates::try_step(const QpSolution& step, double length) {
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
    blend(to.slack[s], from.slack[s], step.slack[s]);
    if (smoothing() == 0) continue;
    to.interior[s].assign([&](int i) {
      const Vec distance = max(from.gap[s][i] + from.slack[s][i], from.interior[s][i]);
      return (1 - length) * distance + length * tau / step.mu[s][i];
    });
  }
  return nlp_.evaluate(trial, &present);
}

bool Iterates::confirm_roots() {
  if (present.roots.size() == 0) return true;
  const bool finite = nlp_.evaluate(present);
  error = error_at(present);
  return finite;
}

void Iterates::accept(const QpSolution& step, double length) {
  std::swap(present, trial);
  error = error_at(present);
  last_step = {length, 0};
  if (nlp_.problem.linear_quadratic && error.relative <= 1) return;
  Vec size{};
  for (int i = 0; i < step.z.blocks; ++i) {
    size = max(abs(step.z[i]) / max(abs(present.z[i]), 1), size);
  }
  last_step.size = max_of(size);
}

}  // namespace diffmpc
