#include "nlp/fault.hpp"

#include "nlp/nlp.hpp"

namespace diffmpc {
namespace {

using enum Fault::Source;

// Keeps the first fault that it is shown. Each table is read stage by stage.
struct Search {
  template <class Value>
  void look(Fault::Source source, int rows, int first, int count, Value value) {
    for (int stage = first; stage < first + count; ++stage) {
      for (int row = 0; row < rows && fault.source == kUnknown; ++row) {
        if (!std::isfinite(value(row, stage))) fault = {source, row, stage};
      }
    }
  }

  void look(Fault::Source source, Table table, int rows, int stages, int shift = 0) {
    look(source, rows, 0, stages, [=](int row, int k) { return table.at(row, k + shift); });
  }

  void look(Fault::Source source, const Problem& problem, Pattern Segment::* pattern, Table table) {
    for (const Segment& segment : problem.segments) {
      if (fault.source != kUnknown) return;
      look(source, int((segment.*pattern).size()), segment.first, segment.count,
           [=](int entry, int stage) { return table.at(entry, stage); });
      if (fault.source != kUnknown) fault.row = (segment.*pattern)[fault.row].row;
    }
  }

  Fault fault;
};

}  // namespace

Fault find_input_fault(const Nlp& nlp) {
  const Dimensions& dims = nlp.problem.dims;
  const Inputs& inputs = nlp.evaluator.inputs;
  const Limits& limits = nlp.limits;
  if (const int array = nlp.evaluator.invalid_array(); array >= 0) return {kArray, array};
  Search search;
  search.look(kX0, inputs.x0, dims.nx, 1);
  search.look(kSmoothing, inputs.smoothing, 2, 1);
  search.look(Fault::Source::kShared, inputs.shared, dims.shared_parameters, 1);
  search.look(kStage, inputs.stage, dims.stage_parameters, dims.stages);
  search.look(kLimit, dims.rows, 0, dims.stages, [&](int row, int k) {
    const bool no_number =
        std::isnan(limits.bound[0].at(row, k)) || std::isnan(limits.bound[1].at(row, k));
    return no_number ? kNaN : limits.l1.at(row, k) + limits.l2.at(row, k);
  });
  return search.fault;
}

Fault find_model_fault(Nlp& nlp, Iterate& iterate) {
  const Problem& problem = nlp.problem;
  const Dimensions& dims = problem.dims;
  nlp.evaluate(iterate);
  nlp.linearise(iterate, true);
  Search search;
  search.look(Fault::Source::kCost, nlp.stage_costs, 1, dims.stages);
  search.look(kDynamics, iterate.defect, dims.nx, dims.stages - 1, 1);
  search.look(kRow, iterate.rows, dims.rows, dims.stages);
  search.look(kCostSlope, iterate.gradient, dims.nz(), dims.stages);
  search.look(kDynamicsSlope, problem, &Segment::jacobian, nlp.matrices.jacobian);
  search.look(kRowSlope, problem, &Segment::row_jacobian, nlp.matrices.row_jacobian);
  search.look(kCostSlope, problem, &Segment::hessian, nlp.matrices.gauss_newton);
  search.look(kCurvature, problem, &Segment::hessian, nlp.matrices.hessian);
  return search.fault;
}

}  // namespace diffmpc
