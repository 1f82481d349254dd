// Small dense products. An element V holds one matrix entry of several problems, one a lane.
// Matrices are row-major. Every sum runs in index order, whatever the tiling or the lane count.
#pragma once

#include <algorithm>
#include <type_traits>

#include "linalg/simd.hpp"

namespace diffmpc {

// A tile's sums, a row of one factor and an entry of the other must fit the vector registers.
#if defined(__AVX512F__) || defined(__aarch64__)
inline constexpr int kTile = 4;
#else
inline constexpr int kTile = 3;
#endif

template <int kValue>
using Constant = std::integral_constant<int, kValue>;

// Calls body(Constant<size>), for a size from 1 to kLimit.
template <int kLimit, class Body>
DIFFMPC_INLINE void with_size(int size, Body body) {
  if constexpr (kLimit > 0) {
    if (size == kLimit) return body(Constant<kLimit>{});
    with_size<kLimit - 1>(size, body);
  }
}

// Calls body(start, Constant<size>) on tiles that cover [begin, end).
template <int kSize, class Body>
DIFFMPC_INLINE void for_tiles(int begin, int end, Body body) {
  for (; begin + kSize <= end; begin += kSize) body(begin, Constant<kSize>{});
  with_size<kSize - 1>(end - begin,
                       [&](auto size) __attribute__((always_inline)) { body(begin, size); });
}

// How many of the vectors that are left go into the next tile. It avoids leaving a single one.
constexpr int next_tile_vectors(int left, int most) {
  return left == most + 1 ? 2 : left < most ? left : most;
}

// Calls finish(i, j, sum over l < depth of a[l][i] * b[l][j]) for i < rows and j < columns, or
// with kUpper for j >= i alone, in which case rows must equal columns.
template <bool kUpper, class V, class Finish>
DIFFMPC_INLINE void transposed_product(int rows, int columns, int depth, const V* a, int a_stride,
                                       const V* b, int b_stride, Finish finish) {
  auto tile = [&](int i, auto height, int j, auto width, auto on_diagonal)
                  __attribute__((always_inline)) {
                    V sum[height.value][width.value] = {};
                    for (int l = 0; l < depth; ++l) {
#pragma GCC unroll 8
                      for (int r = 0; r < height.value; ++r) {
#pragma GCC unroll 8
                        for (int c = on_diagonal.value ? r : 0; c < width.value; ++c) {
                          sum[r][c] += a[l * a_stride + i + r] * b[l * b_stride + j + c];
                        }
                      }
                    }
#pragma GCC unroll 8
                    for (int r = 0; r < height.value; ++r) {
#pragma GCC unroll 8
                      for (int c = on_diagonal.value ? r : 0; c < width.value; ++c)
                        finish(i + r, j + c, sum[r][c]);
                    }
                  };
  for_tiles<kTile>(0, rows, [&](int i, auto height) __attribute__((always_inline)) {
    if constexpr (kUpper) tile(i, height, i, height, std::true_type{});
    if (kUpper && height.value < kTile) return;
    for_tiles<kTile>(kUpper ? i + kTile : 0, columns,
                     [&](int j, auto width) __attribute__((always_inline)) {
                       tile(i, height, j, width, std::false_type{});
                     });
  });
}

// out[i] = start[i] + sum over l < depth of a[i * row_step + l * depth_step] * x[l].
template <class V>
DIFFMPC_INLINE void add_product(int rows, int depth, const V* a, int row_step, int depth_step,
                                const V* x, const V* start, V* out) {
  constexpr int kRowsAtOnce = 6;  // independent sums, which hide each other's latency
  for_tiles<kRowsAtOnce>(0, rows, [&](int i, auto height) __attribute__((always_inline)) {
    V sum[height.value];
#pragma GCC unroll 8
    for (int r = 0; r < height.value; ++r) sum[r] = start[i + r];
    for (int l = 0; l < depth; ++l) {
#pragma GCC unroll 8
      for (int r = 0; r < height.value; ++r)
        sum[r] += a[(i + r) * row_step + l * depth_step] * x[l];
    }
#pragma GCC unroll 8
    for (int r = 0; r < height.value; ++r) out[i + r] = sum[r];
  });
}

}  // namespace diffmpc
