// The tapes that differentiate the KKT residuals R(w, p) of each segment, where w has the variables
// and the multipliers. modeling/sweeps.py records them.
//
// A *seed* is the tangent or cotangent of a first derivative. A second derivative is the change of
// a first along a *direction*.
#pragma once

#include <set>

#include "model/problem.hpp"

namespace diffmpc {

enum Sweep {
  kTangent,  // the change of R for the seed of p
  kAdjoint,  // the transpose of that
  kAlong,    // the change of R for the direction of p
  // The change of R for the direction of (w, p), differentiated again for the seed of (w, p). In
  // reverse mode it is the transpose in that seed.
  kSecond,
  kSecondOfEnvelope,  // the same without stationarity, and so without third derivatives
  kSweepCount
};

inline constexpr std::array<std::string_view, kSweepCount> kSweepNames = {
    "tangent", "adjoint", "along", "second", "second_of_envelope"};

// For each sweep, one for each segment, or none if no call needs it.
using SweepTapes = std::array<std::vector<Tape>, kSweepCount>;
using SweepPrograms = std::array<std::vector<Program>, kSweepCount>;

SweepPrograms compile_sweeps(const Problem& problem, const SweepTapes& tapes, bool is_forward);

// The whole arrays whose entry of `slot` some tape reads.
std::set<int> arrays_read(const SweepTapes& tapes, Slot slot);

}  // namespace diffmpc
