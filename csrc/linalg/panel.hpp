// Dense matrices of one problem, with vectors along their rows.
#pragma once

#include "linalg/simd.hpp"

namespace diffmpc {

// A view of a row-major matrix. Both its sizes are padded to multiples of kLanes, where a function
// works on squares.
struct Panel {
  double* data = nullptr;
  int stride = 0;

  // Rows a multiple of eight cache lines apart would compete for a few sets of the cache.
  static constexpr int stride_for(int columns) {
    constexpr int kLine = 8, kCompeting = 8 * kLine;  // in doubles
    return whole_vectors(columns) +
           (whole_vectors(columns) % kCompeting == 0 && columns > 0 ? kLine : 0);
  }

  double* row(int i) const { return data + i * stride; }
  Vec* vectors(int i) const { return reinterpret_cast<Vec*>(row(i)); }
  Panel from(int i, int j = 0) const { return {row(i) + j, stride}; }
};

// out = start + a' b, where `a` is depth by rows, and `b` depth by columns. `start` may be `out`,
// or empty for zero. Columns are rounded up to whole vectors.
void add_transposed_product(int rows, int columns, int depth, Panel a, Panel b, Panel start,
                            Panel out);
// The same for a square, but only for the vectors that reach the lower triangle.
void add_lower_product(int size, int depth, Panel a, Panel b, Panel start, Panel out);

void mirror_lower_triangle(int size, Panel matrix);

// out = start + a' x, and out = start + a x, where `a` is rows by columns. `start` may be `out`.
void add_transposed_times(int rows, int columns, Panel a, const double* x, const double* start,
                          double* out);
void add_times(int rows, int columns, Panel a, const double* x, const double* start, double* out);

}  // namespace diffmpc
