// Where each field of a call lies in the solver's tables.
#pragma once

#include "batch/call.hpp"
#include "nlp/response.hpp"

namespace diffmpc {

inline Table table_of(const Inputs& inputs, Field field) {
  const Table tables[] = {inputs.shared, inputs.stage, inputs.x0, inputs.smoothing};
  return tables[int(field) - int(Field::kShared)];
}

inline Table table_of(const Outputs& outputs, Field field) {
  const Table tables[] = {outputs.z, outputs.lambda, outputs.y, outputs.slack, outputs.cost};
  return tables[int(field) - int(Field::kVariables)];
}

// Calls move(row, part of the state, bytes) in the order that state_size describes.
template <class Move>
void for_each_state_row(const Problem& problem, const Iterate& iterate, char* state, Move move) {
  const Dimensions dims = problem.dims;
  const std::size_t bytes = dims.stages * sizeof(double);
  state += sizeof(Findings);
  auto all_rows = [&](Table table, int rows) {
    for (int row = 0; row < rows; ++row, state += bytes) move(table.row(row), state, bytes);
  };
  all_rows(iterate.z, dims.nz());
  all_rows(iterate.gradient, dims.nz());
  all_rows(iterate.lambda, dims.nx);
  all_rows(iterate.rows, dims.rows);
  for (int s = 0; s < 2; ++s) {
    all_rows(iterate.mu[s], dims.rows);
    if (problem.any_soft) all_rows(iterate.slack[s], dims.rows);
  }
  for (Table table : {iterate.thresholds, iterate.prices}) {
    if (problem.has_kinks) all_rows(table, dims.rows);
  }
  for (const Segment& segment : problem.segments) {
    Segment::for_each(segment.roots, [&](const Segment::Root& root, int) {
      for (int i = 0; i < root.size; ++i, state += segment.count * sizeof(double)) {
        move(iterate.roots.row(root.offset + i) + segment.first, state,
             segment.count * sizeof(double));
      }
    });
  }
}

}  // namespace diffmpc
