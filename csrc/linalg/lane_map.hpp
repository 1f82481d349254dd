// Moves numbers between each problem's own table and storage that has one problem a lane.
#pragma once

#include <array>
#include <vector>

#include "linalg/transpose.hpp"

namespace diffmpc {

template <int kWidth>
class LaneMap {
 public:
  using V = Pack<kWidth>;
  // A table for each lane, or null for a lane that takes no part.
  using Tables = std::array<double*, kWidth>;

  // Pairs a place in the tables with a slot in the lanes. Add places in rising order, where
  // possible: neighbours move together.
  void add(int place, int slot) {
    if (runs_.empty() || runs_.back().place + runs_.back().length != place) {
      runs_.push_back({place, int(slots_.size()), 0});
    }
    ++runs_.back().length;
    slots_.push_back(slot);
  }

  // With kKeepOthers, the lanes that take no part keep what they hold; without, it is undefined.
  template <bool kKeepOthers>
  void gather(const Tables& tables, V* lanes) const {
    for_each_piece(
        tables,
        [=](double* table, int lane, int slot) {
          reinterpret_cast<double*>(lanes + slot)[lane] = *table;
        },
        [=](const Tables& sources, V taking_part, int place, const int* slots) {
          V square[kWidth];
#pragma GCC unroll 8
          for (int k = 0; k < kWidth; ++k) square[k] = load<V>(sources[k] + place);
          transpose(square);
#pragma GCC unroll 8
          for (int k = 0; k < kWidth; ++k) {
            V& target = lanes[slots[k]];
            target = kKeepOthers ? (taking_part > 0 ? square[k] : target) : square[k];
          }
        });
  }

  void scatter(const V* lanes, const Tables& tables) const {
    for_each_piece(
        tables,
        [=](double* table, int lane, int slot) {
          *table = reinterpret_cast<const double*>(lanes + slot)[lane];
        },
        [=](const Tables&, V, int place, const int* slots) {
          V square[kWidth];
#pragma GCC unroll 8
          for (int k = 0; k < kWidth; ++k) square[k] = lanes[slots[k]];
          transpose(square);
#pragma GCC unroll 8
          for (int k = 0; k < kWidth; ++k) {
            if (tables[k]) store(tables[k] + place, square[k]);
          }
        });
  }

 private:
  struct Run {
    int place, first_slot, length;
  };

  // Transposing squares pays when enough lanes take part and a run is long enough to fill one.
  template <class MoveOne, class MoveSquare>
  DIFFMPC_INLINE void for_each_piece(const Tables& tables, MoveOne move_one,
                                     MoveSquare move_square) const {
    constexpr int kMostLanesEach = 4;  // enough is  count > kWidth / kMostLanesEach
    int members[kWidth], count = 0;
    double flags[kWidth];
    for (int lane = 0; lane < kWidth; ++lane) {
      flags[lane] = tables[lane] != nullptr;
      if (tables[lane]) members[count++] = lane;
    }
    if (count == 0) return;
    Tables filled = tables;
    for (double*& table : filled) table = table ? table : tables[members[0]];

    for (const Run run : runs_) {
      const int* const slots = slots_.data() + run.first_slot;
      if (kWidth > 1 && kMostLanesEach * count > kWidth && run.length >= kWidth) {
        for (int done = 0; done < run.length; done += kWidth) {
          const int k = std::min(done, run.length - kWidth);  // the last square overlaps
          move_square(filled, load<V>(flags), run.place + k, slots + k);
        }
        continue;
      }
      for (int member = 0; member < count; ++member) {
        const int lane = members[member];
        double* const table = tables[lane] + run.place;
        for (int k = 0; k < run.length; ++k) move_one(table + k, lane, slots[k]);
      }
    }
  }

  std::vector<Run> runs_;
  std::vector<int> slots_;
};

}  // namespace diffmpc
