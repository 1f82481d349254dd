// The LU factors of a small dense matrix for each stage of a vector, with pivots free of units.
//
// The largest entry of a column may be large only by its row's unit. So the pivot row r of column k
// has the largest |a_rk a_kr / a_rr|, a choice that no scaling of rows or columns changes.
#pragma once

#include "linalg/table.hpp"

namespace diffmpc {

class Lu {
 public:
  Lu(int capacity, Arena& arena)
      : factors_(arena.take<Vec>(capacity * capacity)), pivots_(arena.take<Pivots>(capacity)) {}

  // The table holds each matrix in column-major order. Returns the determinants.
  Vec factorise(Table matrix, int size, int first_stage, Mask wanted) {
    size_ = size;
    for (int j = 0; j < size; ++j) {
      for (int i = 0; i < size; ++i) {
        column(j)[i] = wanted ? load(matrix.row(j * size + i) + first_stage) : splat(i == j);
      }
    }
    Vec determinant = splat(1);
    for (int k = 0; k < size; ++k) {
      Vec* const multipliers = column(k);
      const Vec rows = choose_pivots(k);
      pivots_[k] = {rows, max_of(rows) > k};
      exchange(multipliers, k);
      determinant *= rows == k ? multipliers[k] : -multipliers[k];
      const Vec inverse = multipliers[k] = 1 / multipliers[k];
      for (int i = k + 1; i < size; ++i) multipliers[i] *= inverse;
      for (int j = k + 1; j < size; ++j) eliminate(column(j), k);
    }
    return determinant;
  }

  void solve(Vec* vector) const {
    for (int k = 0; k < size_; ++k) eliminate(vector, k);
    for (int k = size_ - 1; k >= 0; --k) {
      const Vec* const upper = column(k);
      const Vec value = vector[k] *= upper[k];
      for (int i = 0; i < k; ++i) vector[i] -= value * upper[i];
    }
  }

 private:
  // Collocation's diagonal has no unit. Where it is this small, or where equations come in another
  // order than their unknowns, the products say too little, and the largest entry is taken.
  static constexpr double kSmallPivot = 1e-4;

  struct Pivots {
    Vec rows;
    bool off_diagonal;
  };

  Vec* column(int j) const { return factors_ + j * size_; }

  Vec choose_pivots(int k) const {
    Vec best = abs(column(k)[k]), rows = splat(k);
    const Mask small = best < kSmallPivot;
    for (int r = k + 1; r < size_; ++r) {
      const Vec merit = abs(column(k)[r] * (small ? splat(1) : column(r)[k] / column(r)[r]));
      rows = merit > best ? splat(r) : rows;
      best = max(merit, best);
    }
    return rows;
  }

  DIFFMPC_INLINE void exchange(Vec* vector, int k) const {
    if (!pivots_[k].off_diagonal) return;
    const Vec rows = pivots_[k].rows, own = vector[k];
    Vec chosen = own;
    for (int r = k + 1; r < size_; ++r) {
      chosen = rows == r ? vector[r] : chosen;
      vector[r] = rows == r ? own : vector[r];
    }
    vector[k] = chosen;
  }

  DIFFMPC_INLINE void eliminate(Vec* vector, int k) const {
    exchange(vector, k);
    const Vec value = vector[k], *const multipliers = column(k);
    for (int i = k + 1, end = size_; i < end; ++i) vector[i] -= value * multipliers[i];
  }

  Vec* factors_;
  Pivots* pivots_;
  int size_ = 0;
};

}  // namespace diffmpc
