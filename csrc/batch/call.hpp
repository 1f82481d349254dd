// One native call: a batch of arrays, and what each array means.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "model/problem.hpp"

namespace diffmpc {

enum class Field {
  // The problem's inputs.
  kArray,  // one of Problem::arrays, whose number is the port's only place
  kShared,
  kStage,
  kX0,
  kSmoothing,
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
  kLink,  // means something only to JAX: an operand is ignored, and a result is zero
  kCount
};

constexpr bool is_parameter(Field field) { return field <= Field::kStage; }
constexpr bool is_count(Field field) {
  return field >= Field::kStatus && field <= Field::kDifferentiable;
}
constexpr bool is_input(Field field) { return field <= Field::kSmoothing; }
constexpr bool is_output(Field field) { return !is_input(field) && field <= Field::kCost; }

// Where each entry of an array lies in a field's table. -1 is a constant zero.
struct Port {
  // One more place of an entry. Reading an array fills it too, and writing one sums over it. But
  // the copies of a variable are equal to it at a solution, so only a guess concerns them.
  struct Copy {
    std::int32_t entry, place;
  };

  Field field;
  std::vector<std::int32_t> places;
  std::vector<Copy> copies;
};

enum class Type { kFloat64, kFloat32, kInt32, kUInt32, kOther };

// Its shape is the batch's axes, each whole or of length 1, and then the port's size. Of the
// results, only the gradient in a kArray may have length 1, and is then summed along that axis.
struct Array {
  void* data;
  Type type;
  std::span<const std::int64_t> shape;
};

template <class Visit>
void with_type(Type type, char* part, Visit visit) {
  if (type == Type::kFloat64) return visit(reinterpret_cast<double*>(part));
  if (type == Type::kFloat32) return visit(reinterpret_cast<float*>(part));
  visit(reinterpret_cast<std::int32_t*>(part));
}

struct Call {
  static constexpr std::int32_t kDirection = 1 << 30;

  // For each operand and then each result, its port p, or -1 - p for a tangent or cotangent, or
  // kDirection + p for the direction along which a first derivative is differentiated. In reverse
  // mode, that may have the cotangent's ports too.
  std::span<const std::int32_t> ports;
  std::vector<Array> operands, results;
};

// The number of places in a field's table.
std::int64_t field_size(const Problem& problem, Field field);
// The number of doubles in the state.
std::int64_t state_size(const Problem& problem);

}  // namespace diffmpc
