// The scalar operations of a tape. Their order is that of OPERATIONS in modeling/tape.py.
#pragma once

#include <cstdint>
#include <initializer_list>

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

// Whether finite arguments of ordinary size can give infinity or NaN.
constexpr bool is_singular(Op op) {
  for (Op singular : {Op::kDiv, Op::kSqrt, Op::kExp, Op::kExpm1, Op::kLog, Op::kLog1p, Op::kAsin,
                      Op::kAcos, Op::kSinh, Op::kCosh, Op::kAcosh, Op::kAtanh, Op::kErfInverse,
                      Op::kFmod, Op::kRemainder, Op::kPow}) {
    if (op == singular) return true;
  }
  return false;
}

// An arithmetic operation, with CasADi's meaning. A unary one ignores `b`.
double apply(Op op, double a, double b);

}  // namespace diffmpc
