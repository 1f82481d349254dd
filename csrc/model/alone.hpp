// Runs a tape outside any problem, so that a model's functions can be checked as the solver has
// them.
#pragma once

#include "model/problem.hpp"

namespace diffmpc {

// The tape reads the table "stage" and writes "rows". Each has a column for each point.
std::vector<double> evaluate_alone(const Tape& tape, std::span<const WholeArray> arrays,
                                   std::span<const double> inputs, int outputs, int points,
                                   bool may_generate);

}  // namespace diffmpc
