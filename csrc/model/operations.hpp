// The scalar operations of a tape.
#pragma once

#include <cstdint>
#include <initializer_list>
#include <span>

namespace diffmpc {

// clang-format off
enum class Op : std::int32_t {
  kConst, kInput, kOutput,
  kAssign, kNeg, kSquare, kTwice, kInverse, kSqrt, kAbs, kSign, kFloor, kCeil, kNot,
  kExp, kExpm1, kLog, kLog1p, kSin, kCos, kTan, kAsin, kAcos, kAtan,
  kSinh, kCosh, kTanh, kAsinh, kAcosh, kAtanh, kErf, kErfInverse,
  kAdd, kSub, kMul, kDiv, kLess, kLessEqual, kEqual, kNotEqual, kAnd, kOr, kIfElseZero,
  kMin, kMax, kCopySign, kFmod, kRemainder, kPow, kAtan2, kHypot,
  // Python's tapes have none of the rest: see array_notation.hpp. Capitals are constants.
  kLookUp, kCountBelow, kCountUpTo,  // a, ARRAY
  kTerm,                             // value, POSITION: a vector of one entry
  kJoin,                             // vector, term
  kProduct, kTransposedProduct,      // vector, ARRAY
  kComponent,                        // product, POSITION
  kScatter,                          // index, value: added to an array's seed
  kOuter,                            // rows' vector, columns' vector: likewise
  kCount
};
// clang-format on

constexpr bool is_arithmetic(Op op) { return op >= Op::kAssign && op < Op::kCount; }
constexpr bool is_binary(Op op) { return op >= Op::kAdd && op < Op::kCount; }
constexpr bool is_of_array(Op op) { return op >= Op::kLookUp; }
constexpr bool is_search(Op op) { return op == Op::kCountBelow || op == Op::kCountUpTo; }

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

// The nearest index of an array of that size, and 0 for NaN.
constexpr int inside(double index, int size) {
  return index > 0 ? int(index < size - 1 ? index : size - 1) : 0;
}
// kCountBelow or kCountUpTo.
int count_below(Op op, std::span<const double> sorted, double value);

}  // namespace diffmpc
