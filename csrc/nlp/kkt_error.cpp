#include "nlp/kkt_error.hpp"

namespace diffmpc {
namespace {

constexpr double kRounding = Tolerances::kRounding;
// A derivative near a kink divides by the distance, so smoothing needs it to more digits.
constexpr double kSmoothingMargin = 100;
// A pair's residual is divided by at least this share of sqrt(tau), as both members may be zero.
constexpr double kLeastMember = 1e-3;

struct Weights {
  Vec distance, dual;
};

// The residuals of the rows under one set of weights.
template <bool kSmoothed>
struct RowErrors {
  Vec violations{}, pairs{};

  DIFFMPC_INLINE void add_pair(Mask counts, Vec distance, Vec dual, Mask smoothed, double tau,
                               Weights weights) {
    const Vec a = distance * weights.distance, b = dual * weights.dual;
    Vec error = abs(min(a, b));
    if (kSmoothed) {
      const Vec product = tau * weights.distance * weights.dual;
      const Vec miss = abs(a * b - product) / max(max(a, b), kLeastMember * sqrt(product));
      error = smoothed ? max(miss, -min(a, b)) : error;
    }
    pairs = max(only(counts, error), pairs);
  }

  double worst(double smoothing_margin = 1) const {
    return max_of(max(violations, (kSmoothed ? smoothing_margin : 1) * pairs));
  }
};

// `weigh(i)` gives an array of kCount Weights for block i.
template <bool kSmoothed, int kCount, class Weigh>
auto measure_rows(const Nlp& nlp, const Iterate& iterate, double tau, double& immovable,
                  Weigh weigh) {
  const Limits& limits = nlp.limits;
  std::array<RowErrors<kSmoothed>, kCount> errors;
  Vec unheeded{};
  for (int i = 0; i < iterate.y.blocks; ++i) {
    // Most rows hold with no multiplier, and have no residual.
    const Vec duals = abs(iterate.mu[0][i]) + abs(iterate.mu[1][i]);
    const Mask quiet = (duals == 0) & (iterate.margin(i) >= 0);
    if (!kSmoothed && !limits.any_soft && !any(~quiet)) continue;
    const std::array<Weights, kCount> weights = weigh(i);
    const Vec unequal = 1 - limits.equality[i];
    const Vec heeded = min(limits.movable[i] + limits.soft[i] + (kSmoothed ? unequal : Vec{}), 1);
    const Mask kink = nlp.is_kink(i);
    auto add_pair = [&](Mask counts, Vec distance, Vec dual) __attribute__((always_inline)) {
#pragma GCC unroll 4
      for (int w = 0; w < kCount; ++w)
        errors[w].add_pair(counts, distance, dual, ~kink, tau, weights[w]);
    };
    Vec excess{};
#pragma GCC unroll 2
    for (int s = 0; s < 2; ++s) {
      const Vec slack = iterate.slack[s][i], distance = iterate.gap[s][i] + slack;
      const Vec mu = iterate.mu[s][i], inequality = only(distance < kInfinity, heeded * unequal);
      excess = max(-distance, excess);
      add_pair(inequality > 0, distance, mu);
      if (!limits.any_soft) continue;
      add_pair(inequality * limits.soft[i] > 0, slack, limits.l1[i] + limits.l2[i] * slack - mu);
    }
    // No kink may bear more than its price.
    if (any(kink)) add_pair(kink, Vec{}, max(iterate.prices[i], 0) - duals);
    unheeded = max(only(~kink, (1 - heeded) * excess), unheeded);
#pragma GCC unroll 4
    for (int w = 0; w < kCount; ++w) {
      errors[w].violations = max(heeded * excess * weights[w].distance, errors[w].violations);
    }
  }
  immovable = max_of(unheeded);
  return errors;
}

// The errors that rounding may leave, as scaled norms.
struct Noise {
  double primal = 0, dual = 0;
};

template <bool kSmoothed>
class Measurement {
 public:
  Measurement(const Nlp& nlp, const Iterate& iterate, double tau, const Tolerances& tolerances)
      : nlp_(nlp), scaling_(nlp.scaling), iterate_(iterate), tau_(tau), tolerances_(tolerances) {}

  KktError run(const Units& units) const {
    KktError error{};
    const double inverse_cost_scale = 1 / units.cost_scale;
    for_each_variable([&](int j, double residual, double scaled_residual, double defect) {
      error.absolute = std::max(error.absolute, residual);
      error.infeasibility = std::max(error.infeasibility, defect);
      error.scaled = std::max({error.scaled, residual * units.variable[j] * inverse_cost_scale,
                               defect * units.inverse_variable[j]});
      error.relative = std::max(error.relative, relative(j, residual, scaled_residual, defect, {}));
    });
    const auto [plain, in_units, tolerated] =
        measure_rows<kSmoothed, 3>(nlp_, iterate_, tau_, error.immovable, [&](int i) {
          return std::array{Weights{splat(1), splat(1)},
                            Weights{units.inverse_row[i], units.row[i] * inverse_cost_scale},
                            row_weights(i)};
        });
    error.infeasibility = std::max(error.infeasibility, max_of(plain.violations));
    error.absolute = std::max({error.absolute, error.infeasibility, plain.worst()});
    error.scaled = std::max(error.scaled, in_units.worst());
    error.relaxed = error.relative = std::max(error.relative, tolerated.worst(kSmoothingMargin));
    // Only an error that is small in the problem's own units can be due to rounding.
    constexpr double kTooLargeForRounding = 1e-3;
    if (error.relative > 1 && error.scaled < kTooLargeForRounding) error.relaxed = relaxed();
    return error;
  }

 private:
  template <class Visit>
  void for_each_variable(Visit visit) const {
    const Dimensions& dims = nlp_.problem.dims;
    for (int j = 0; j < dims.nz(); ++j) {
      const double* const residuals = iterate_.stationarity.row(j);
      const double residual = iterate_.extents.stationarity[j];
      visit(j, residual,
            scaling_.has_stage_scale ? largest_in_row(residuals, dims.stages, scaling_.stage_scale)
                                     : residual,
            j < dims.nu ? 0 : iterate_.extents.defect[j - dims.nu]);
    }
  }

  double relative(int j, double residual, double scaled_residual, double defect,
                  Noise noise) const {
    const double size = tolerances_.size[j], inverse_root = scaling_.inverse_root_metric[j];
    // Beyond a size of 1 the stated tolerance is a share of the variable's own value.
    const double move = std::max(tolerances_.of(size), tolerances_.stated * iterate_.extents.z[j]);
    const double of_residual =
        std::max(residual * inverse_stated_, scaled_residual / (scaling_.curvature[j] * move));
    const double of_defect = defect / std::max(tolerances_.of(size), noise.primal * inverse_root);
    if (noise.dual == 0) return std::max(of_residual, of_defect);
    return std::max(std::min(of_residual, residual * inverse_root / noise.dual), of_defect);
  }

  DIFFMPC_INLINE Weights row_weights(int i) const {
    const Vec inverse = 1 / tolerances_.row[i];
    return {inverse, max(scaling_.schur[i] * inverse, inverse_stated_)};
  }

  double relaxed() const {
    const CostScales scales(nlp_, iterate_);
    // A row's `schur` is by the Hessian in use, which its own multiplier may have inflated.
    double curvature_ratio = 1;
    for (int j = 0; j < nlp_.problem.dims.nz(); ++j) {
      curvature_ratio = std::max(curvature_ratio, scaling_.curvature[j] / scaling_.metric[j]);
    }
    const double of_multipliers =
        squared_dual_norm(nlp_, iterate_.lambda, iterate_.y, curvature_ratio);
    const double of_duals = std::max({scales.of_values, scales.of_residuals, of_multipliers});
    const Noise noise{kRounding * std::sqrt(scales.of_values), kRounding * std::sqrt(of_duals)};
    double result = 0, unused;
    for_each_variable([&](int j, double residual, double scaled_residual, double defect) {
      result = std::max(result, relative(j, residual, scaled_residual, defect, noise));
    });
    const auto [rows] = measure_rows<kSmoothed, 1>(nlp_, iterate_, tau_, unused, [&](int i) {
      const Weights strict = row_weights(i);
      const Vec root = sqrt(scaling_.schur[i]);
      const Vec distance = max(kRounding * abs(iterate_.rows[i]), noise.primal * root);
      return std::array{
          Weights{min(1 / distance, strict.distance), min(root / noise.dual, strict.dual)}};
    });
    return std::max(result, rows.worst());
  }

  const Nlp& nlp_;
  const Scaling& scaling_;
  const Iterate& iterate_;
  const double tau_;
  const Tolerances& tolerances_;
  const double inverse_stated_ = 1 / tolerances_.stated;
};

}  // namespace

KktError kkt_error(const Nlp& nlp, const Iterate& iterate, double tau, const Units& units,
                   const Tolerances& tolerances) {
  if (tau > 0) return Measurement<true>(nlp, iterate, tau, tolerances).run(units);
  return Measurement<false>(nlp, iterate, tau, tolerances).run(units);
}

double squared_dual_norm(const Nlp& nlp, Table lambda, Table y, double row_factor) {
  const Dimensions& dims = nlp.problem.dims;
  double norm = 0;
  for (int i = 0; i < dims.nx; ++i) {
    const double extent = largest_in_row(lambda.row(i) + 1, dims.stages - 1);
    norm = std::max(norm, extent * nlp.scaling.inverse_root_metric[dims.nu + i]);
  }
  Vec of_rows{};
  for (int i = 0; i < y.blocks; ++i) {
    of_rows = max(y[i] * y[i] * nlp.scaling.schur[i], of_rows);
  }
  return std::max(norm * norm, row_factor * max_of(of_rows));
}

// In a closed loop such a violation is the last solve's error, and that problem may have been much
// larger than this one. So the sizes here are those that the bounds suggest, if they are larger.
bool breaks_immovable_row(const Nlp& nlp, const Iterate& iterate, const Tolerances& tolerances) {
  const Limits& limits = nlp.limits;
  const Table schur = nlp.scaling.schur;
  Vec inverse_cost_scale{}, broken{};
  for (int i = 0; i < schur.blocks; ++i) {
    const Vec bound = limits.magnitude[i];
    inverse_cost_scale = max(only(bound > 0, schur[i] / (bound * bound)), inverse_cost_scale);
  }
  const double cost_scale = 1 / max_of(inverse_cost_scale);
  for (int i = 0; i < schur.blocks; ++i) {
    const Vec size = max(sqrt(cost_scale * schur[i]), tolerances.row_size[i]);
    const Vec allowed = max(tolerances.of(size), tolerances.reachable(i));
    const Vec excess = -iterate.margin(i);
    const Mask immovable = (limits.movable[i] + limits.soft[i] == 0) & ~nlp.is_kink(i);
    broken += only((excess > allowed) & immovable, splat(1));
  }
  return sum_of(broken) > 0;
}

}  // namespace diffmpc
