#include "nlp/perturbation.hpp"

#include "nlp/sizes.hpp"

namespace diffmpc {
namespace {

// Calls visit(value, lower, upper) at each stage of each variable's own hard bounds.
template <class Visit>
void for_each_bounded(const Nlp& nlp, Table z, Visit visit) {
  const Sides bound = nlp.limits.bound;
  for (const Segment& segment : nlp.problem.segments) {
    for (const auto [row, variable] : segment.bounds) {
      for (int k = segment.first; k < segment.first + segment.count; ++k) {
        if (nlp.stated_soft.at(row, k) > 0) continue;
        visit(z.at(variable, k), bound[0].at(row, k), bound[1].at(row, k));
      }
    }
  }
}

}  // namespace

void Perturbation::apply(const Nlp& nlp, const double* sizes, Table z) const {
  const Problem& problem = nlp.problem;
  auto confine = [](double& value, double lower, double upper) {
    value = std::min(std::max(value, lower), upper);
  };
  for_each_bounded(nlp, z, confine);
  Pseudorandom random;
  for (const Structure& block : problem.blocks) {
    for (const int j : block.variables) {
      const bool is_state = block.positions[j] >= block.nu;
      for (int k = block.first; k < block.first + block.count; ++k) {
        const double factor = signs == Signs::kAlike ? random.size() : random.with_sign();
        const Reach needs = !is_state ? Reach::kControls
                            : k > 0   ? Reach::kVariables
                                      : Reach::kFirstStateToo;
        if (reach >= needs) z.at(j, k) += length * factor * sizes[j];
      }
    }
  }
  for_each_bounded(nlp, z, confine);
}

bool move_within_bounds(const Nlp& nlp, Table z) {
  // The margin is this many times less than the bound, the value or the width, to stay near them.
  constexpr double kMarginDivisor = 100;
  bool moved = false;
  auto move = [&](double& value, double lower, double upper) {
    const double before = value, width = upper - lower;
    auto margin = [&](double bound) {
      const double size = std::max(std::fabs(bound), std::fabs(before));
      return (size > 0                   ? std::min(size, width)
              : width < Limits::kDistant ? width
                                         : 1) /
             kMarginDivisor;
    };
    if (lower > -kInfinity) value = std::max(value, lower + margin(lower));
    if (upper < kInfinity) value = std::min(value, upper - margin(upper));
    moved |= value != before;
  };
  for_each_bounded(nlp, z, move);
  // The later stages start where a free state does, and may have no bounds of their own on it.
  const Problem& problem = nlp.problem;
  for (const int i : problem.free_states) {
    double* const row = z.row(problem.dims.nu + i);
    const double start = nlp.evaluator.inputs.x0.data[i];
    for (const Segment& segment : problem.segments) {
      if (i < segment.nx)
        std::replace(row + segment.first, row + segment.first + segment.count, start,
                     double(row[0]));
    }
  }
  return moved;
}

// Such a variable, as the length of a step, has bounds that are orders of magnitude apart.
bool replace_excluded_zeros(const Nlp& nlp, Table z) {
  constexpr double kFarthest = 100;  // times the nearer bound
  bool moved = false;
  for_each_bounded(nlp, z, [&](double& value, double lower, double upper) {
    if (value != 0 || (lower <= 0 && upper >= 0)) return;
    const auto [near, far] = lower > 0 ? std::pair{lower, upper} : std::pair{upper, lower};
    value = near * std::min(std::sqrt(far / near), kFarthest);
    moved = true;
  });
  return moved;
}

void measure_sizes(const Nlp& nlp, const Iterate& iterate, double* sizes) {
  const double root = std::sqrt(CostScales(nlp, iterate).generous());
  for (int j = 0; j < nlp.problem.dims.nz(); ++j) {
    sizes[j] = root * nlp.scaling.inverse_root_metric[j];
  }
}

void guess_sizes(const Nlp& nlp, Table z, double* sizes) {
  for (int j = 0; j < nlp.problem.dims.nz(); ++j) {
    const double extent = largest_in_row(z.row(j), nlp.problem.dims.stages);
    const double span = nlp.limits.span[j];
    sizes[j] = extent > 0 ? extent : span < kInfinity ? span : 1;
  }
}

void perturb_first_state(const Nlp& nlp, double direction, Table z) {
  // A few last digits. Zero gets a number whose fourth power's inverse is still in range.
  constexpr double kRelative = 1e-15, kAbsolute = 1e-40;
  Pseudorandom random;
  for (const int i : nlp.problem.given_states) {
    double& value = z.at(nlp.problem.dims.nu + i, 0);
    const double size = std::max(kRelative * std::fabs(value), kAbsolute);
    value += std::copysign(size * random.size(), direction);
  }
}

}  // namespace diffmpc
