// Squares of as many vectors as a vector has lanes.
#pragma once

#include "linalg/simd.hpp"

namespace diffmpc {

// Exchanges the lanes that differ in one bit of their index between two vectors.
template <int kWidth, int kStep, bool kHigh>
struct Interleave {
  static constexpr int of(int lane) {
    return ((lane & kStep) ? kWidth + lane - kStep : lane) + (kHigh ? kStep : 0);
  }
};

template <int kStep, bool kHigh, class V>
DIFFMPC_INLINE V interleave(V a, V b) {
  constexpr int kWidth = sizeof(V) / sizeof(double);
  return shuffle<Interleave<kWidth, kStep, kHigh>>(a, b, std::make_integer_sequence<int, kWidth>{});
}

template <int kStep = 1, class V>
DIFFMPC_INLINE void transpose(V* square) {
  constexpr int kWidth = sizeof(V) / sizeof(double);
  if constexpr (kStep < kWidth) {
#pragma GCC unroll 8
    for (int k = 0; k < kWidth; ++k) {
      if (k & kStep) continue;
      const V a = square[k], b = square[k + kStep];
      square[k] = interleave<kStep, false>(a, b);
      square[k + kStep] = interleave<kStep, true>(a, b);
    }
    transpose<2 * kStep>(square);
  }
}

// Lane k combines the lanes of square[k], which is overwritten.
template <int kStep = 1, class Combine>
DIFFMPC_INLINE Vec reduce_each(Vec* square, Combine combine) {
  if constexpr (kStep < kLanes) {
#pragma GCC unroll 8
    for (int k = 0; k < kLanes; k += 2 * kStep) {
      const Vec a = square[k], b = square[k + kStep];
      square[k] = combine(interleave<kStep, false>(a, b), interleave<kStep, true>(a, b));
    }
    return reduce_each<2 * kStep>(square, combine);
  } else {
    return square[0];
  }
}

DIFFMPC_INLINE Vec sum_of_each(Vec* square) {
  return reduce_each(square, [](Vec a, Vec b) { return a + b; });
}

}  // namespace diffmpc
