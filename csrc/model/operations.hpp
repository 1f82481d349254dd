// The scalar operations of a tape. Their order is that of OPERATIONS in modeling/tape.py.
#pragma once

#include <cstdint>

namespace diffmpc {

// clang-format off
enum class Op : std::int32_t {
  kConst, kInput, kOutput,
  kAssign, kNeg, kSquare, kTwice, kInverse, kSqrt, kAbs, kSign, kFloor, kCeil, kNot,
  kExp, kExpm1, kLog, kLog1p, kSin, kCos, kTan, kAsin, kAcos, kAtan,
  kSinh, kCosh, kTanh, kAsinh, kAcosh, kAtanh, kErf, kErfInverse,
  kAdd, kSub, kMul, kDiv, kLess, kLessEqual, kEqual, kNotEqual, kAnd, kOr, kIfElseZero,
  kMin, kMax, kCopySign, kFmod, kRemainder, kPow, kAtan2, kHypot,
  kCount
};
// clang-format on

constexpr bool is_arithmetic(Op op) { return op >= Op::kAssign && op < Op::kCount; }
constexpr bool is_binary(Op op) { return op >= Op::kAdd && op < Op::kCount; }

// An arithmetic operation, with CasADi's meaning. A unary one ignores `b`.
double apply(Op op, double a, double b);

}  // namespace diffmpc
