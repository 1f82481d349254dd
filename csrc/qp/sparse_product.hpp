// The product of one of a problem's matrices with a table, at all stages.
#pragma once

#include "linalg/table.hpp"
#include "model/problem.hpp"

namespace diffmpc {

class SparseProduct {
 public:
  SparseProduct(const Problem& problem, Segment::Product Segment::* which, Arena& arena);

  // out += matrix * in, where both are the first rows of tables. `version` changes with the matrix.
  void add(Table matrix, std::uint64_t version, const double* in, double* out) const;

 private:
  struct Part {
    const Segment::Product& product;
    int first, end;
    double* constants;  // if the matrix is one, its value for each term, in a few cache lines
  };

  std::vector<Part> parts_;
  mutable std::uint64_t version_ = 0;  // of the constants
};

}  // namespace diffmpc
