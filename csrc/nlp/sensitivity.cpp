#include "nlp/sensitivity.hpp"

namespace diffmpc {

Sensitivity::Sensitivity(Nlp& nlp, const Options& options, Arena& arena)
    : response(nlp, options, arena),
      input_seed(nlp.problem.dims, arena),
      output_seed(Outputs::take(nlp.problem, arena)),
      nlp_(nlp),
      options_(options) {
  nlp.evaluator.bind(kSharedSeed, input_seed.shared);
  nlp.evaluator.bind(kStageSeed, input_seed.stage);
}

Task<bool> Sensitivity::forward() {
  if (!response.linearise()) co_return false;
  const bool tie = response.findings.tie, has_envelope = response.has_envelope();
  response.set_change(kTangent, input_seed);
  bool accurate = false;
  if (!tie || !has_envelope) accurate = co_await response.solve();
  if (accurate) response.write(output_seed);
  if (accurate && !tie) co_return true;

  // Tied minima share their cost, which has a derivative though they have none.
  output_seed.fill_all_but_cost(tie && options_.zero_on_failure ? 0 : kNaN);
  if (!has_envelope || !(tie || nlp_.problem.piecewise_quadratic)) co_return accurate;
  output_seed.cost.data[0] = response.envelope();
  co_return true;
}

Task<bool> Sensitivity::reverse() {
  const double cost_seed = output_seed.cost.data[0];
  const bool cost_alone = output_seed.is_cost_alone(), has_envelope = response.has_envelope();
  if (response.findings.tie && !cost_alone) co_return false;
  if (has_envelope && cost_alone) {
    response.weights.clear();
  } else {
    if (!response.linearise()) co_return false;
    response.set_change(output_seed, has_envelope ? 0 : cost_seed);
    const bool accurate = co_await response.solve();
    if (!accurate) co_return false;
    response.weigh();
  }
  response.weigh_cost(cost_seed);
  input_seed.shared.fill(0);
  response.pull_back(input_seed);
  co_return true;
}

}  // namespace diffmpc
