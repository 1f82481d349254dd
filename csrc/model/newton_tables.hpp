// What the tapes of a root write, for the search that asks for it. See roots.hpp and branches.hpp.
#pragma once

#include "linalg/lu.hpp"
#include "linalg/table.hpp"
#include "model/problem.hpp"

namespace diffmpc {

// The most of `count(root, depth)` over all roots.
template <class Count>
int most_of_roots(const Problem& problem, Count count) {
  int most = 0;
  for (const Segment& segment : problem.segments) {
    Segment::for_each(segment.roots, [&](const Segment::Root& root, int depth) {
      most = std::max(most, int(count(root, depth)));
    });
  }
  return most;
}

// Nested searches share them, since each is done with a result before it asks for another.
struct NewtonTables {
  NewtonTables(const Problem& problem, Arena& arena)
      : most_unknowns(most_of_roots(problem, [](auto& root, int) { return root.size; })),
        most_denominators(
            most_of_roots(problem, [](auto& root, int) { return root.denominators; })),
        lu(most_unknowns, arena) {
    if (most_unknowns == 0) return;
    const int stride = problem.dims.stride;
    fraction = Table(arena, 1, stride);
    for (Table* table : {&residual, &slope, &noise, &offset}) {
      *table = Table(arena, most_unknowns, stride);
    }
    jacobian = Table(arena, most_unknowns * most_unknowns, stride);
    sides = Table(arena, most_denominators, stride);
  }

  const int most_unknowns, most_denominators;
  Lu lu;
  Table fraction;                   // t, which a tape reads
  Table residual, jacobian, slope;  // H, and its derivatives in the unknowns and in t
  Table noise;                      // a bound on the rounding of H, in units of epsilon
  Table offset;                     // or the start
  Table sides;                      // of each denominator
};

}  // namespace diffmpc
