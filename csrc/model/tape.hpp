// A stage's function as Python hands it over, and the tables that it can read and write.
#pragma once

#include <array>
#include <initializer_list>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

#include "model/operations.hpp"

namespace diffmpc {

// clang-format off
enum Slot {
  // One number a row, for all stages. Outputs to kSharedSeed are summed over the stages.
  kShared, kSharedSeed, kSharedDirection, kKinkWidth,
  kAxes, kArrays, kArraySeeds, kArrayDirections,  // see array_notation.hpp
  kMarkedZero,  // see Inspection::moved_by_variables
  // One number a row and stage.
  kStageParameters, kStageSeed, kStageDirection, kApplies,
  kVariables, kNextState, kDynamicsMultipliers, kNextMultipliers, kRowMultipliers, kRoots,
  kVariablesSeed, kNextMultipliersSeed, kRowMultipliersSeed,
  kVariablesDirection, kNextMultipliersDirection, kRowMultipliersDirection,
  kThresholds, kPrices, kSpacings, kConfinement,
  kBendArguments, kBendPrices, kBendDensities, kBendIsAbove, kBendSlopes, kBendIntercepts,
  kBendConvexWeights, kBendConcaveWeights, kConvexHessian,
  kCost, kGradient, kStationarity, kDefect, kRows, kLower, kUpper, kL1, kL2,
  kJacobian, kRowJacobian, kHessian, kSwitches,
  kRootFraction, kRootResidual, kRootJacobian, kRootSlope, kRootNoise, kRootOffset, kRootSides,
  kSlotCount
};

inline constexpr std::array<std::string_view, kSlotCount> kSlotNames = {
  "shared", "shared_seed", "shared_direction", "kink_width",
  "axes", "arrays", "arrays_seed", "arrays_direction", "marked_zero",
  "stage", "stage_seed", "stage_direction", "applies",
  "z", "next_state", "lambda", "next_lambda", "y", "roots",
  "z_seed", "next_lambda_seed", "y_seed",
  "z_direction", "next_lambda_direction", "y_direction",
  "thresholds", "prices", "spacings", "confinement",
  "bend_arguments", "bend_prices", "bend_densities", "bend_is_above", "bend_slopes",
  "bend_intercepts", "bend_convex_weights", "bend_concave_weights", "convex_hessian",
  "cost", "gradient", "stationarity", "defect", "rows", "lower", "upper", "l1", "l2",
  "jacobian", "row_jacobian", "hessian", "switches",
  "root_fraction", "root_residual", "root_jacobian", "root_slope", "root_noise", "root_offset",
  "root_sides",
};
// clang-format on

constexpr bool is_shared(int slot) { return slot <= kMarkedZero; }

// For each slot, the start of its first row.
struct Bindings : std::array<double*, kSlotCount> {
  double* const* arrays = nullptr;  // by array_number. A seed that nobody wants is null.
};

// Each whole array has values, a seed and a direction, which `slot` chooses between.
constexpr bool holds_arrays(int slot) { return slot >= kArrays && slot <= kArrayDirections; }
inline constexpr int kArraySlots = 3;
constexpr int array_number(int array, int slot) { return kArraySlots * array + slot - kArrays; }
constexpr int array_with_number(int number) { return number / kArraySlots; }

// The entries of a call's smoothing.
enum class Smoothing { kTauMin, kKinkWidth, kCount };

// An array that tapes use whole. Its rows lie one after another.
struct ArrayShape {
  int rows, columns;

  int size() const { return rows * columns; }
};

// How many rows of each slot a tape may read and write, and on how many stages it runs.
struct Signature {
  int stages, stride;
  std::array<int, kSlotCount> reads{}, writes{};
  std::vector<ArrayShape> arrays{};
};

// See Tape in modeling/tape.py.
struct Tape {
  struct Instruction {
    Op op;
    std::int32_t a, b, c;
  };
  std::vector<Instruction> instructions;
  std::vector<double> constants;
  std::vector<std::string> tables;
};

inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

// The slot of a tape's table, which must have that row.
int find_slot(const Tape& tape, int table, int row, const std::array<int, kSlotCount>& rows);

}  // namespace diffmpc
