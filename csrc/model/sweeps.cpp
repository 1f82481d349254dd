#include "model/sweeps.hpp"

namespace diffmpc {
namespace {

using RowCounts = std::array<int, kSlotCount>;

Signature signature_of(const Problem& problem, const Segment& segment, int sweep, bool is_forward) {
  const Dimensions& dims = problem.dims;
  auto of_parameters = [&](RowCounts& rows, Slot shared, Slot stage, Slot arrays) {
    rows[shared] = dims.shared_parameters;
    rows[stage] = dims.stage_parameters;
    rows[arrays] = int(problem.arrays.size());
  };
  auto of_solution = [&](RowCounts& rows, Slot z, Slot next_lambda, Slot y) {
    rows[z] = dims.nz();
    rows[next_lambda] = segment.next_nx;
    rows[y] = segment.rows;
  };

  Signature signature = problem.base_signature(segment);
  is_forward |= sweep == kAlong;
  RowCounts& seeds = is_forward ? signature.reads : signature.writes;
  RowCounts& residuals = is_forward ? signature.writes : signature.reads;
  of_solution(residuals, kStationarity, kDefect, kRows);
  for (Slot slot : {kLower, kUpper, kL1, kL2}) residuals[slot] = segment.rows;
  residuals[kCost] = 1;
  if (sweep != kAlong) of_parameters(seeds, kSharedSeed, kStageSeed, kArraySeeds);
  if (sweep >= kAlong)
    of_parameters(signature.reads, kSharedDirection, kStageDirection, kArrayDirections);
  if (sweep >= kSecond) {
    of_solution(seeds, kVariablesSeed, kNextMultipliersSeed, kRowMultipliersSeed);
    of_solution(signature.reads, kVariablesDirection, kNextMultipliersDirection,
                kRowMultipliersDirection);
  }
  return signature;
}

}  // namespace

SweepPrograms compile_sweeps(const Problem& problem, const SweepTapes& tapes, bool is_forward) {
  require(tapes[is_forward ? kAdjoint : kTangent].empty(), "A tape is for the other mode.");
  SweepPrograms programs;
  for (int sweep = 0; sweep < kSweepCount; ++sweep) {
    require(tapes[sweep].empty() || tapes[sweep].size() == problem.segments.size(),
            "A derivative needs one tape for each segment.");
    for (int index = 0; const Tape& tape : tapes[sweep]) {
      const Segment& segment = problem.segments[index++];
      programs[sweep].push_back(compile(tape, signature_of(problem, segment, sweep, is_forward)));
    }
  }
  return programs;
}

std::set<int> arrays_read(const SweepTapes& tapes, Slot slot) {
  std::set<int> arrays;
  for (const std::vector<Tape>& of_sweep : tapes) {
    for (const Tape& tape : of_sweep) {
      for (const auto [op, table, row, c] : tape.instructions) {
        if (op == Op::kInput && tape.tables[table] == kSlotNames[slot]) arrays.insert(row);
      }
    }
  }
  return arrays;
}

}  // namespace diffmpc
