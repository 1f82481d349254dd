#include "linalg/panel.hpp"

#include <array>

#include "linalg/dense.hpp"
#include "linalg/transpose.hpp"

namespace diffmpc {
namespace {

// A tile's sums, a row of one factor and an entry of the other fill the vector registers.
constexpr int kTileRows = kTile == 4 ? 8 : 4, kTileVectors = 3;

template <int kRows, int kVectors>
void add_tile(int depth, Panel a, Panel b, Panel start, Panel out) {
  Vec sums[kRows][kVectors];
  auto each = [](auto body) __attribute__((always_inline)) {
#pragma GCC unroll 8
    for (int r = 0; r < kRows; ++r) {
#pragma GCC unroll 3
      for (int v = 0; v < kVectors; ++v) body(r, v);
    }
  };
  if (start.data) {
    each([&](int r, int v) { sums[r][v] = start.vectors(r)[v]; });
  } else {
    each([&](int r, int v) { sums[r][v] = Vec{}; });
  }
  for (int l = 0; l < depth; ++l, a = a.from(1), b = b.from(1)) {
    each([&](int r, int v) { sums[r][v] += a.data[r] * b.vectors(0)[v]; });
  }
  each([&](int r, int v) { out.vectors(r)[v] = sums[r][v]; });
}

constexpr auto kTiles = []<int... k>(std::integer_sequence<int, k...>) {
  return std::array{add_tile<k / kTileVectors + 1, k % kTileVectors + 1>...};
}(std::make_integer_sequence<int, kTileRows * kTileVectors>{});

// A strip of `b` stays in the first cache while the rows of the result go by.
void add_by_tiles(bool is_lower, int rows, int columns, int depth, Panel a, Panel b, Panel start,
                  Panel out) {
  for (int j = 0, left; (left = vectors_for(columns - j)) > 0;) {
    const int vectors = next_tile_vectors(left, kTileVectors);
    for (int i = is_lower ? j : 0; i < rows; i += kTileRows) {
      const int height = std::min(kTileRows, rows - i);
      const int width = is_lower ? std::min(vectors, vectors_for(i + height - j)) : vectors;
      kTiles[(height - 1) * kTileVectors + width - 1](
          depth, a.from(0, i), b.from(0, j), start.data ? start.from(i, j) : start, out.from(i, j));
    }
    j += vectors * kLanes;
  }
}

}  // namespace

void add_transposed_product(int rows, int columns, int depth, Panel a, Panel b, Panel start,
                            Panel out) {
  add_by_tiles(false, rows, columns, depth, a, b, start, out);
}

void add_lower_product(int size, int depth, Panel a, Panel b, Panel start, Panel out) {
  add_by_tiles(true, size, size, depth, a, b, start, out);
}

void mirror_lower_triangle(int size, Panel matrix) {
  for (int i = 0; i < vectors_for(size); ++i) {
    for (int j = 0; j <= i; ++j) {
      Vec square[kLanes];
#pragma GCC unroll 8
      for (int k = 0; k < kLanes; ++k) square[k] = matrix.vectors(i * kLanes + k)[j];
      transpose(square);
#pragma GCC unroll 8
      for (int k = 0; k < kLanes; ++k) {
        Vec& target = matrix.vectors(j * kLanes + k)[i];
        target = j < i ? square[k] : (first_lanes(k + 1) ? target : square[k]);
      }
    }
  }
}

// Even and odd rows have sums of their own, which halves the wait for each addition.
void add_transposed_times(int rows, int columns, Panel a, const double* x, const double* start,
                          double* out) {
  for_tiles<4>(0, vectors_for(columns), [&](int j, auto width) __attribute__((always_inline)) {
    Vec even[width.value], odd[width.value] = {};
    auto add_row = [&](Vec* sums, int i) __attribute__((always_inline)) {
#pragma GCC unroll 4
      for (int v = 0; v < width.value; ++v) sums[v] += x[i] * a.vectors(i)[j + v];
    };
#pragma GCC unroll 4
    for (int v = 0; v < width.value; ++v) even[v] = load(start + (j + v) * kLanes);
    for (int i = 0; i + 1 < rows; i += 2) {
      add_row(even, i);
      add_row(odd, i + 1);
    }
    if (rows % 2 == 1) add_row(even, rows - 1);
#pragma GCC unroll 4
    for (int v = 0; v < width.value; ++v) store(out + (j + v) * kLanes, even[v] + odd[v]);
  });
}

void add_times(int rows, int columns, Panel a, const double* x, const double* start, double* out) {
  for (int i = 0; i < rows; i += kLanes) {
    Vec sums[kLanes] = {};
    for (int j = 0; j < vectors_for(columns); ++j) {
      const Vec part = load(x + j * kLanes);
#pragma GCC unroll 8
      for (int k = 0; k < kLanes; ++k) sums[k] += a.vectors(i + k)[j] * part;
    }
    store(out + i, load(start + i) + sum_of_each(sums));
  }
}

}  // namespace diffmpc
