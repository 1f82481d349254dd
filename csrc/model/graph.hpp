// A tape as a checked and simplified expression graph.
#pragma once

#include <algorithm>
#include <span>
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

  // The value of a constant that is a position or an array's number.
  int integer(int node) const { return int(constants[nodes[node].a]); }
  bool is_zero(int node) const {
    return nodes[node].op == Op::kConst && constants[nodes[node].a] == 0;
  }
  const ArrayShape& shape(int node) const { return arrays[array_with_number(integer(node))]; }

  // Calls visit(position, node) for each entry of a vector, the last one first.
  template <class Visit>
  void for_each_entry(int vector, Visit visit) const {
    for (; nodes[vector].op == Op::kJoin; vector = nodes[vector].a) {
      const Node& term = nodes[nodes[vector].b];
      visit(integer(term.b), term.a);
    }
    visit(integer(nodes[vector].b), nodes[vector].a);
  }

  // Calls on_node(node) for each node that has `uses`, in order, and on_output(output) as soon as
  // an output's node is done.
  template <class OnNode, class OnOutput>
  void for_each_used(std::span<const int> uses, OnNode on_node, OnOutput on_output) const {
    std::vector<Output> sorted = outputs;
    std::ranges::stable_sort(sorted, {}, &Output::node);
    auto output = sorted.begin();
    for (int node = 0; node < int(nodes.size()); ++node) {
      if (uses[node] == 0) continue;
      on_node(node);
      for (; output != sorted.end() && output->node == node; ++output) on_output(*output);
    }
  }
  // How far apart in its array a product's inputs lie, and its components.
  std::pair<int, int> strides(int product) const {
    const int columns = shape(nodes[product].b).columns;
    return nodes[product].op == Op::kProduct ? std::pair(1, columns) : std::pair(columns, 1);
  }

  std::vector<Node> nodes;
  std::vector<double> constants;
  std::vector<Output> outputs;
  std::vector<ArrayShape> arrays;
};

// For each node, how often the outputs and the nodes that lead to them read it.
std::vector<int> count_uses(const Graph& graph);

// Throws std::invalid_argument unless the tape is well formed and keeps to `signature`.
Graph simplify(const Tape& tape, const Signature& signature);

}  // namespace diffmpc
