// Arithmetic on vectors with no branches, recorded so that it can become machine code.
#pragma once

#include <array>
#include <cstdint>
#include <vector>

namespace diffmpc {

class Routine;

// A vector that a routine computes. The default is a zero that drops out of sums and products.
struct Traced {
  Routine* routine = nullptr;
  int node = -1;

  bool is_zero() const { return routine == nullptr; }
};

// `offset` doubles past one of the pointers that the routine is called with. A scalar is loaded
// into every lane, and stored from the first.
struct Place {
  int base, offset;
  bool is_scalar = false;
};

// The values are those of x86. All but kNotEqual are false for NaN.
enum class Relation { kEqual = 0x00, kNotEqual = 0x04, kLess = 0x11, kLessEqual = 0x12 };
enum class Rounding { kDown = 9, kUp = 10 };

class Routine {
 public:
  // clang-format off
  enum class Kind {
    kLoad, kConstant, kStore, kCall, kSqrt, kRound,
    kAdd, kSub, kMul, kDiv, kMin, kMax, kAnd, kAndNot, kOr, kCompare,
    kProductPlus, kProductMinus, kMinusProduct,  // a b + c, a b - c and c - a b, rounded once
  };
  // clang-format on
  static constexpr int kNone = -1;

  struct Node {
    Kind kind;
    std::array<int, 3> operands{kNone, kNone, kNone};
    int detail = 0;  // a Relation, a Rounding, or an index into one of the lists below
  };

  // Of a function  Vec (Vec a, Vec b, double* const* bases, std::uint64_t argument),  which may
  // leave out its last parameters.
  struct Call {
    const void* function;
    std::uint64_t argument = 0;
  };

  // A load gives what the place held before any later store. Places that overlap without being the
  // same are allowed only if each value from them is used up before the next store to them.
  Traced load(Place place);
  void store(Place place, Traced value);
  Traced constant(double value);
  Traced call(Call call, Traced a, Traced b);
  Traced apply(Kind kind, Traced a, int detail = 0);
  Traced apply(Kind kind, Traced a, Traced b, int detail = 0);

  // Moves each store up to where its value is computed, which frees a register. It must be the only
  // one to its place, and follow the loads from there. No Traced stays valid.
  void hoist_stores();

  std::vector<Node> nodes;
  std::vector<Place> places;
  std::vector<double> constants;
  std::vector<Call> calls;

 private:
  int node_of(Traced value) { return value.is_zero() ? constant(0).node : value.node; }
  Traced add(Node node);

  std::vector<Traced> constant_nodes_;
};

Traced operator+(Traced a, Traced b);
Traced operator-(Traced a, Traced b);
Traced operator-(Traced a);
Traced operator*(Traced a, Traced b);
Traced operator*(double a, Traced b);
inline Traced& operator+=(Traced& a, Traced b) { return a = a + b; }
inline Traced& operator-=(Traced& a, Traced b) { return a = a - b; }

// In the rest, one operand at least must be more than the default zero.
Traced operator/(Traced a, Traced b);
Traced operator/(double a, Traced b);
// Both give `b` if either is NaN.
Traced min(Traced a, Traced b);
Traced max(Traced a, Traced b);

// A mask has all bits set in the lanes where it holds.
Traced compare(Traced a, Relation relation, Traced b);
inline Traced operator>(Traced a, Traced b) { return compare(b, Relation::kLess, a); }
Traced operator|(Traced a, Traced b);
Traced only(Traced mask, Traced value);
Traced unless(Traced mask, Traced value);
inline Traced select(Traced mask, Traced a, Traced b) {
  const Traced chosen = only(mask, a);
  return chosen | unless(mask, b);
}

}  // namespace diffmpc
