// A tape compiled for the interpreter.
//
// What is the same at every stage is "uniform": a scalar prologue computes it once for each set
// of parameters. The body runs on registers, each of which holds one value for a block of stages.
#pragma once

#include <cstdint>
#include <vector>

#include "model/tape.hpp"

namespace diffmpc {

struct Program {
  // In the comments, capitals are uniforms and small letters are registers.
  enum class Code : std::uint8_t {
    kLoad,                // row b of slot a
    kStore,               // c to row b of slot a
    kAccumulate,          // the sum of c over the stages, added to row b of slot a
    kBroadcast,           // A
    kAdd,                 // a + b
    kSub,                 // a - b
    kMul,                 // a * b
    kDiv,                 // a / b
    kShift,               // A + b
    kReflect,             // A - b
    kScale,               // A * b
    kReciprocal,          // A / b
    kMulAdd,              // a * b + c
    kMulSub,              // a * b - c
    kSubMul,              // c - a * b
    kScaleAdd,            // A * b + c
    kScaleSub,            // A * b - c
    kMulAddMul,           // a * b + c * d
    kMulSubMul,           // a * b - c * d
    kScaleAddMul,         // A * b + c * d
    kScaleSubMul,         // A * b - c * d
    kScaleAddScale,       // A * b + C * d
    kIfElseZero,          // b where a is not zero
    kOther,               // op(a, b)
  };

  struct Instruction {
    Code code;
    std::uint8_t op;
    std::int32_t out, a, b, c, d;
  };

  // Step k defines uniform k. See Graph::Node for the fields.
  struct Step {
    Op op;
    std::int32_t a, b;
  };

  std::vector<Step> prologue;
  std::vector<double> constants;
  std::vector<Instruction> body;
  int registers = 0;
  bool uniform = true;  // the outputs depend on the shared parameters alone
};

// Throws std::invalid_argument unless the tape is well formed and keeps to `signature`.
Program compile(const Tape& tape, const Signature& signature);

}  // namespace diffmpc
