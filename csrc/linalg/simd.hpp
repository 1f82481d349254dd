// Vectors of doubles, as wide as the instruction set that this file is compiled for.
// They are the compiler's portable vector types: arithmetic, comparisons and ?: act on each lane.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <utility>

#define DIFFMPC_INLINE inline __attribute__((always_inline))

namespace diffmpc {

#if defined(__AVX512F__)
inline constexpr int kLanes = 8;
#elif defined(__AVX2__)
inline constexpr int kLanes = 4;
#else
inline constexpr int kLanes = 2;
#endif

constexpr int vectors_for(int count) { return (count + kLanes - 1) / kLanes; }
constexpr int whole_vectors(int count) { return vectors_for(count) * kLanes; }

inline constexpr double kEpsilon = std::numeric_limits<double>::epsilon();
inline constexpr double kInfinity = std::numeric_limits<double>::infinity();
inline constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();

template <int kWidth>
struct VectorOf {
  typedef double Type __attribute__((vector_size(8 * kWidth)));
};
template <>
struct VectorOf<1> {
  using Type = double;
};

template <int kWidth>
using Pack = typename VectorOf<kWidth>::Type;
using Vec = Pack<kLanes>;
using Mask = decltype(Vec{} < Vec{});

template <class V = Vec>
DIFFMPC_INLINE V splat(double value) {
  return value - V{};  // unlike a sum, this keeps the sign of zero and compiles to nothing
}

template <class V = Vec>
DIFFMPC_INLINE V load(const double* source) {
  V value;
  std::memcpy(&value, source, sizeof value);
  return value;
}

template <class V>
DIFFMPC_INLINE void store(double* target, V value) {
  typedef V Unaligned __attribute__((aligned(8)));
  *reinterpret_cast<Unaligned*>(target) = value;
}

// True in the first `count` lanes.
DIFFMPC_INLINE Mask first_lanes(int count) {
  static constexpr double kIndex[8] = {0, 1, 2, 3, 4, 5, 6, 7};
  return load(kIndex) < splat(count);
}

// By the builtins, since <immintrin.h> is slow to compile.
DIFFMPC_INLINE bool any(Mask mask) {
#if defined(__AVX512F__)
  return __builtin_ia32_cvtq2mask512((long long __attribute__((vector_size(64))))mask) != 0;
#elif defined(__AVX2__)
  return __builtin_ia32_movmskpd256((Vec)mask) != 0;
#else
  return (mask[0] | mask[1]) != 0;
#endif
}

// If `a` is NaN, max and min return `b`.
DIFFMPC_INLINE Vec max(Vec a, Vec b) { return a > b ? a : b; }
DIFFMPC_INLINE Vec min(Vec a, Vec b) { return a < b ? a : b; }
DIFFMPC_INLINE Vec max(Vec a, double b) { return max(a, splat(b)); }
DIFFMPC_INLINE Vec min(Vec a, double b) { return min(a, splat(b)); }
DIFFMPC_INLINE Vec abs(Vec a) { return (Vec)((Mask)a & INT64_MAX); }
DIFFMPC_INLINE Vec only(Mask condition, Vec value) { return condition ? value : Vec{}; }

DIFFMPC_INLINE Vec sqrt(Vec a) {
  Vec root;
  for (int lane = 0; lane < kLanes; ++lane) root[lane] = __builtin_sqrt(a[lane]);
  return root;
}

// Lane k of the result is lane Index::of(k) of `a` followed by `b`.
template <class Index, class V, int... kLane>
DIFFMPC_INLINE V shuffle(V a, V b, std::integer_sequence<int, kLane...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, Index::of(kLane)...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){Index::of(kLane)...});
#endif
}

template <int kStep>
struct Partner {
  static constexpr int of(int lane) { return lane ^ kStep; }
};

template <int kStep = kLanes / 2, class Combine>
DIFFMPC_INLINE double reduce(Vec a, Combine combine) {
  if constexpr (kStep == 0) {
    return a[0];
  } else {
    const Vec partner = shuffle<Partner<kStep>>(a, a, std::make_integer_sequence<int, kLanes>{});
    return reduce<kStep / 2>(combine(a, partner), combine);
  }
}

DIFFMPC_INLINE double sum_of(Vec a) {
  return reduce(a, [](Vec x, Vec y) { return x + y; });
}

DIFFMPC_INLINE double max_of(Vec a) {
  return reduce(a, [](Vec x, Vec y) { return max(x, y); });
}

}  // namespace diffmpc
