// The solver's one data structure: a row for each entry of a quantity, a column for each stage.
#pragma once

#include <algorithm>

#include "linalg/arena.hpp"
#include "linalg/transpose.hpp"

namespace diffmpc {

// A view of arena memory. Places that no stage uses hold neutral values, so element-wise work
// runs over `blocks` whole vectors and ignores the shape.
struct Table {
  double* data = nullptr;
  int stride = 0;
  int blocks = 0;

  Table() = default;
  Table(Arena& arena, int rows, int stride)
      : data(arena.take<double>(padded(std::size_t(rows) * stride))),
        stride(stride),
        blocks(int(padded(std::size_t(rows) * stride) / kLanes)) {}

  static std::size_t padded(std::size_t count) {
    constexpr std::size_t kWidest = 8;  // lanes of any instruction set
    return (count + kWidest - 1) / kWidest * kWidest;
  }

  int size() const { return blocks * kLanes; }
  Vec& operator[](int block) const { return reinterpret_cast<Vec*>(data)[block]; }
  double* row(int index) const { return data + index * stride; }
  double& at(int index, int stage) const { return data[index * stride + stage]; }

  // Sets every block to `value(block)`.
  template <class Function>
  DIFFMPC_INLINE void assign(Function value) const {
    Vec* const target = reinterpret_cast<Vec*>(data);
#pragma GCC unroll 4
    for (int block = 0, end = blocks; block < end; ++block) target[block] = value(block);
  }

  void fill(double value) const {
    assign([=](int) { return splat(value); });
  }

  void copy(Table other) const {
    assign([=](int i) { return other[i]; });
  }

  void add(double factor, Table other) const {
    assign([=, *this](int i) { return (*this)[i] + factor * other[i]; });
  }
};

inline double largest(Table table) {
  Vec result{};
  for (int i = 0; i < table.blocks; ++i) result = max(abs(table[i]), result);
  return max_of(result);
}

inline double dot(Table a, Table b) {
  Vec result{};
  for (int i = 0; i < a.blocks; ++i) result += a[i] * b[i];
  return sum_of(result);
}

inline bool all_finite(Table table) {
  Mask wrong{};
  for (int i = 0; i < table.blocks; ++i) wrong |= (Mask)(table[i] * 0.0) & INT64_MAX;
  return sum_of((Vec)wrong) == 0;
}

inline bool is_zero(Table table) {
  Vec total{};
  for (int i = 0; i < table.blocks; ++i) total += abs(table[i]);
  return sum_of(total) == 0;
}

inline bool are_equal(Table a, Table b) {
  return std::memcmp(a.data, b.data, a.size() * sizeof(double)) == 0;
}

inline void zero_where_not_finite(Table table) {
  table.assign([=](int i) { return only(abs(table[i]) < kInfinity, table[i]); });
}

// out[k] = value(k) for `count` stages, a vector of them at a time. `value` may read up to a
// vector beyond the end, which the arena allows.
template <class Function>
DIFFMPC_INLINE void assign_stages(double* out, int count, Function value) {
  int k = 0;
  for (; k + kLanes <= count; k += kLanes) store(out + k, value(k));
  if (k < count) store(out + k, first_lanes(count - k) ? value(k) : load(out + k));
}

// Combines `value(k)` over `count` stages, starting from zero.
template <class Function, class Combine>
DIFFMPC_INLINE double reduce_stages(int count, Function value, Combine combine) {
  Vec result{};
  int k = 0;
  for (; k + kLanes <= count; k += kLanes) result = combine(value(k), result);
  if (k < count) result = combine(only(first_lanes(count - k), value(k)), result);
  return reduce(result, combine);
}

template <class Function>
DIFFMPC_INLINE double sum_stages(int count, Function value) {
  return reduce_stages(count, value, [](Vec a, Vec b) { return a + b; });
}

inline double largest_in_row(const double* row, int count) {
  return reduce_stages(
      count, [=](int k) { return abs(load(row + k)); }, [](Vec a, Vec b) { return max(a, b); });
}

// out[row] = the largest absolute value in each of the first `rows` rows, whose spare places must
// be zero. Returns whether all are finite; if not, `out` means nothing. It needs room for whole
// vectors.
inline bool find_extents(Table table, int rows, double* out) {
  if (table.stride % kLanes != 0) {
    for (int row = 0; row < rows; ++row) out[row] = largest_in_row(table.row(row), table.stride);
    return all_finite(table);
  }
  const int blocks = table.stride / kLanes;
  Vec wrong{};
  for (int first = 0; first < rows; first += kLanes) {
    Vec square[kLanes] = {};
    for (int i = 0; i < blocks; ++i) {
      Vec total{};
#pragma GCC unroll 8
      for (int k = 0; k < kLanes; ++k) {
        const Vec size = abs(table[std::min(first + k, rows - 1) * blocks + i]);
        total += size;
        square[k] = max(square[k], size);
      }
      wrong += total * 0.0;
    }
    const Vec extents = reduce_each(square, [](Vec a, Vec b) { return max(a, b); });
    store(out + first, only(first_lanes(rows - first), extents));
  }
  return sum_of(wrong) == 0;
}

// As largest_in_row, with each stage's entry times its entry of the one-row table `factors`.
inline double largest_in_row(const double* row, int count, Table factors) {
  return reduce_stages(
      count, [=](int k) { return abs(load(row + k)) * load(factors.data + k); },
      [](Vec a, Vec b) { return max(a, b); });
}

}  // namespace diffmpc
