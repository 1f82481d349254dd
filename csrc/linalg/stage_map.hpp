// Moves numbers between some stages of a table and storage that has a dense block for each stage.
#pragma once

#include <array>
#include <map>
#include <vector>

#include "linalg/table.hpp"
#include "linalg/transpose.hpp"

namespace diffmpc {

class StageMap {
 public:
  // Pairs a row of the table with a place in each block.
  struct Pair {
    int row, place;
  };

  StageMap() = default;
  // The blocks are whole vectors, and those of the `count` stages from `first` follow each other.
  StageMap(std::vector<Pair> pairs, int first, int count, double* blocks, int block_size)
      : pairs_(std::move(pairs)),
        first_(first),
        count_(count),
        blocks_(blocks),
        block_size_(block_size) {
    if (count < kLanes) return;
    std::map<int, Piece> pieces;
    for (const auto [row, place] : pairs_) {
      const auto [piece, is_new] = pieces.try_emplace(place / kLanes, place / kLanes * kLanes);
      piece->second.rows[place % kLanes] = row;
    }
    for (const auto& [vector, piece] : pieces) pieces_.push_back(piece);
  }

  double* block(int stage) const { return blocks_ + std::ptrdiff_t(stage - first_) * block_size_; }

  // Places that have no pair must be zero, and stay so.
  void gather(Table table) const {
    for_each_piece([=](int row, int stage, double& place) { place = table.at(row, stage); },
                   [=, this](const Piece& piece, int stage) {
                     Vec square[kLanes];
#pragma GCC unroll 8
                     for (int k = 0; k < kLanes; ++k) {
                       const int row = piece.rows[k];
                       square[k] = load(row < 0 ? kZeros : table.row(row) + stage);
                     }
                     transpose(square);
                     double* const start = block(stage) + piece.place;
                     const int step = block_size_;
#pragma GCC unroll 8
                     for (int k = 0; k < kLanes; ++k) store(start + k * step, square[k]);
                   });
  }

  void scatter(Table table) const {
    for_each_piece([=](int row, int stage, double& place) { table.at(row, stage) = place; },
                   [=, this](const Piece& piece, int stage) {
                     Vec square[kLanes];
#pragma GCC unroll 8
                     for (int k = 0; k < kLanes; ++k)
                       square[k] = load(block(stage + k) + piece.place);
                     transpose(square);
#pragma GCC unroll 8
                     for (int k = 0; k < kLanes; ++k) {
                       if (piece.rows[k] >= 0) store(table.row(piece.rows[k]) + stage, square[k]);
                     }
                   });
  }

 private:
  static constexpr double kZeros[kLanes] = {};

  // One vector of a block, with the row of each lane or -1.
  struct Piece {
    explicit Piece(int place) : place(place) { rows.fill(-1); }

    int place;
    std::array<int, kLanes> rows;
  };

  template <class MoveOne, class MoveSquare>
  DIFFMPC_INLINE void for_each_piece(MoveOne move_one, MoveSquare move_square) const {
    const int end = first_ + count_;
    for (int stage = first_; count_ < kLanes && stage < end; ++stage) {
      double* const places = block(stage);
      for (const auto [row, place] : pairs_) move_one(row, stage, places[place]);
    }
    for (int stage = first_; stage < end; stage += kLanes) {
      // The last square overlaps.
      for (const Piece& piece : pieces_) move_square(piece, std::min(stage, end - kLanes));
    }
  }

  std::vector<Pair> pairs_;
  std::vector<Piece> pieces_;
  int first_ = 0, count_ = 0;
  double* blocks_ = nullptr;
  int block_size_ = 0;
};

}  // namespace diffmpc
