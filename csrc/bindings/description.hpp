// The one way to a kernel, for Python and for compiled programs alike.
#pragma once

#include <memory>
#include <string_view>

#include "batch/kernel.hpp"

namespace diffmpc {

// Takes the serialised ProblemDescription of modeling/derivatives.py and KernelDescription of
// calls/engine.py. Equal descriptions share one object while it lives. Throws
// std::invalid_argument if they are malformed.
std::shared_ptr<const Kernel> load_kernel(std::string_view problem, std::string_view kernel);

// The outputs for a serialised Evaluation of calls/evaluation.py.
std::vector<double> evaluate_alone(std::string_view description);

}  // namespace diffmpc
