// One native call: a batch of arrays, and what each array means.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "model/problem.hpp"

namespace diffmpc {

// The values of Field in modeling/ports.py.
enum class Field {
  // The problem's inputs.
  kShared,
  kStage,
  kX0,
  kSmoothing,  // tau_min, and then kink_width
  // Its differentiable outputs. As inputs to a solve, they are the guess.
  kVariables,
  kDynamicsMultipliers,
  kRowMultipliers,
  kSlacks,
  kCost,
  // The rest.
  kStatus,
  kIterations,
  kDifferentiable,
  kResidual,
  kState,  // what the derivatives need of a solve: doubles, as pairs of 32-bit words
  kLog,
  kCount
};

constexpr bool is_input(Field field) { return field <= Field::kSmoothing; }
constexpr bool is_output(Field field) { return !is_input(field) && field <= Field::kCost; }

// Where each entry of an array lies in a field's table. -1 is a constant zero.
struct Port {
  Field field;
  std::vector<std::int32_t> places;
};

enum class Type { kFloat64, kFloat32, kInt32, kUInt32, kOther };

// Its shape is the batch's axes, each whole or of length 1, and then the port's size.
struct Array {
  void* data;
  Type type;
  std::span<const std::int64_t> shape;
};

struct Call {
  // For each operand and then each result, its port p, or -1 - p for a tangent or cotangent.
  std::span<const std::int32_t> ports;
  std::vector<Array> operands, results;
};

// The number of places in a field's table.
std::int64_t field_size(const Problem& problem, Field field);
// The number of doubles in the state.
std::int64_t state_size(const Problem& problem);

}  // namespace diffmpc
