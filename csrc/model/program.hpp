// A tape, compiled.
//
// What is the same at every stage is "uniform": a scalar prologue computes it once for each set
// of parameters. The body is machine code, or else is interpreted. Then it runs on registers, each
// of which holds one value for a block of stages. It is a list of runs of like instructions, so
// that an instruction is nothing but its operands.
#pragma once

#include <compare>
#include <cstdint>
#include <vector>

#include "model/lowering.hpp"

namespace diffmpc {

struct Program {
  // The comments list the operands, which are followed by the result's register if there is one.
  // Capitals are uniforms and small letters are registers.
  enum class Code : std::uint8_t {
    kLoad,        // slot, row
    kStore,       // slot, row, a
    kFill,        // slot, row, A
    kAccumulate,  // slot, row, a: adds the sum of a over the stages
    kBroadcast,   // A
    kAdd,         // a + b
    kSub,         // a - b
    kDiv,         // a / b
    kShift,       // A + b
    kReflect,     // A - b
    kReciprocal,  // A / b
    kSum,         // an optional a, then the products A * b, then a * b, then -a * b
    kIfElseZero,  // a, b: b where a is not zero
    kOther,       // op(a, b)
    kComponent,   // a, which: one of the registers of a product
    // These start with an array's number and size. A vector is its length, and then for each entry
    // an offset into the array and a register.
    kRead,     // op(a): a look-up or a search
    kProduct,  // a vector, and an offset for each result
    kScatter,  // index, value: adds to the array
    kOuter,    // two vectors: adds to the array. The results, one for each column, are scratch.
  };
  static constexpr int kProductPadding = 8;  // a product's results are a multiple of this

  struct Form {
    Code code;
    Op op = Op::kAssign;
    int addend = 0;                             // its sign, or 0 for none
    int scaled = 0, added = 0, subtracted = 0;  // how many products of each kind
    int results = 1;                            // registers, side by side

    auto operator<=>(const Form&) const = default;
  };

  struct Run {
    Form form;
    int count;
  };

  // Step k defines uniform k. See Graph::Node for the fields.
  struct Step {
    Op op;
    std::int32_t a, b;
  };

  bool is_empty() const { return !generated && runs.empty(); }

  std::vector<Step> prologue;
  std::vector<double> constants;
  std::optional<GeneratedBody> generated;
  std::vector<Run> runs;
  std::vector<std::uint32_t> operands;  // a register is named by its offset in doubles
  std::size_t register_doubles = 0;     // of all registers together
  bool uniform = true;                  // the outputs depend on the shared parameters alone
};

// The size of a register in doubles, for a segment of `stages`. The interpreter defines it.
int register_size(int stages);

Program compile(const Graph& graph, const Signature& signature, bool may_generate = true);
// Throws std::invalid_argument unless the tape is well formed and keeps to `signature`.
Program compile(const Tape& tape, const Signature& signature);

}  // namespace diffmpc
