#include "model/operations.hpp"

#include <cmath>
#include <numbers>

namespace diffmpc {
namespace {

// Halley's method from Winitzki's approximation. In the tails, erfc keeps the digits.
double erf_inverse(double y) {
  const double size = std::fabs(y);
  if (!(size < 1)) return size == 1 ? std::copysign(INFINITY, y) : NAN;
  constexpr double kShape = 0.147;
  constexpr int kIterations = 4;  // each triples the digits
  constexpr double kTail = 0.5;   // from which 1 - size is exact
  const double log_term = std::log1p(-size) + std::log1p(size);
  const double middle = 2 / (std::numbers::pi * kShape) + log_term / 2;
  double x = std::sqrt(std::fmax(std::sqrt(middle * middle - log_term / kShape) - middle, 0.0));
  for (int iteration = 0; iteration < kIterations; ++iteration) {
    const double error = size < kTail ? std::erf(x) - size : (1 - size) - std::erfc(x);
    x -= error / (2 * std::numbers::inv_sqrtpi * std::exp(-x * x) + x * error);
  }
  return std::copysign(x, y);
}

}  // namespace

double apply(Op op, double a, double b) {
  // clang-format off
  switch (op) {
    case Op::kAssign: return a;
    case Op::kNeg: return -a;
    case Op::kSquare: return a * a;
    case Op::kTwice: return 2 * a;
    case Op::kInverse: return 1 / a;
    case Op::kSqrt: return std::sqrt(a);
    case Op::kAbs: return std::fabs(a);
    case Op::kSign: return a < 0 ? -1 : a > 0 ? 1 : a;
    case Op::kFloor: return std::floor(a);
    case Op::kCeil: return std::ceil(a);
    case Op::kNot: return a == 0;
    case Op::kExp: return std::exp(a);
    case Op::kExpm1: return std::expm1(a);
    case Op::kLog: return std::log(a);
    case Op::kLog1p: return std::log1p(a);
    case Op::kSin: return std::sin(a);
    case Op::kCos: return std::cos(a);
    case Op::kTan: return std::tan(a);
    case Op::kAsin: return std::asin(a);
    case Op::kAcos: return std::acos(a);
    case Op::kAtan: return std::atan(a);
    case Op::kSinh: return std::sinh(a);
    case Op::kCosh: return std::cosh(a);
    case Op::kTanh: return std::tanh(a);
    case Op::kAsinh: return std::asinh(a);
    case Op::kAcosh: return std::acosh(a);
    case Op::kAtanh: return std::atanh(a);
    case Op::kErf: return std::erf(a);
    case Op::kErfInverse: return erf_inverse(a);
    case Op::kAdd: return a + b;
    case Op::kSub: return a - b;
    case Op::kMul: return a * b;
    case Op::kDiv: return a / b;
    case Op::kLess: return a < b;
    case Op::kLessEqual: return a <= b;
    case Op::kEqual: return a == b;
    case Op::kNotEqual: return a != b;
    case Op::kAnd: return a != 0 && b != 0;
    case Op::kOr: return a != 0 || b != 0;
    case Op::kIfElseZero: return a == 0 ? 0 : b;
    case Op::kMin: return std::fmin(a, b);
    case Op::kMax: return std::fmax(a, b);
    case Op::kCopySign: return std::copysign(a, b);
    case Op::kFmod: return std::fmod(a, b);
    case Op::kRemainder: return std::remainder(a, b);
    case Op::kPow: return std::pow(a, b);
    case Op::kAtan2: return std::atan2(a, b);
    case Op::kHypot: return std::hypot(a, b);
    default: return NAN;
  }
  // clang-format on
}

// Most grids are even, and then the first guess is right.
int count_below(Op op, std::span<const double> sorted, double value) {
  auto is_below = [=](double knot) { return op == Op::kCountBelow ? knot < value : knot <= value; };
  if (!is_below(sorted.front())) return 0;
  const int size = int(sorted.size());
  if (is_below(sorted.back())) return size;
  const double share = (value - sorted.front()) / (sorted.back() - sorted.front());
  const int guess = 1 + inside(share * (size - 1), size - 1);
  const bool is_further = is_below(sorted[guess]);
  if (!is_further && is_below(sorted[guess - 1])) return guess;
  int first = is_further ? guess : 0;  // always below
  for (int left = is_further ? size - guess : guess; left > 1; left -= left / 2) {
    first += is_below(sorted[first + left / 2]) ? left / 2 : 0;
  }
  return first + 1;
}

}  // namespace diffmpc
