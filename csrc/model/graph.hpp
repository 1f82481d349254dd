// A tape as a checked and simplified expression graph.
#pragma once

#include <vector>

#include "model/tape.hpp"

namespace diffmpc {

struct Graph {
  // Arithmetic acts on the earlier nodes `a` and `b`; a unary operation has b == a. kInput reads
  // row `b` of slot `a`, and kConst is constants[a].
  struct Node {
    Op op;
    int a, b;
    bool uniform;  // the same at every stage
  };
  struct Output {
    int slot, row, node;
  };

  std::vector<Node> nodes;
  std::vector<double> constants;
  std::vector<Output> outputs;
};

// Throws std::invalid_argument unless the tape is well formed and keeps to `signature`.
Graph simplify(const Tape& tape, const Signature& signature);

}  // namespace diffmpc
