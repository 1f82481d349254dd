// Gives Python the numbers that descriptions, calls and logs are written in, so that each has one
// definition. An operation has CasADi's name.
#include <nanobind/nanobind.h>

#include <cstddef>

#include "batch/batch.hpp"
#include "nlp/iteration_log.hpp"

namespace diffmpc {
namespace {

namespace nb = nanobind;

template <class Enum>
nb::enum_<Enum> define(nb::module_& module, const char* name,
                       std::initializer_list<std::pair<const char*, Enum>> members) {
  nb::enum_<Enum> result(module, name, nb::is_arithmetic());
  for (const auto& [member, value] : members) result.value(member, value);
  return result;
}

void define_field(nb::module_& module) {
  using enum Field;
  define<Field>(module, "Field",
                {{"ARRAY", kArray},
                 {"SHARED", kShared},
                 {"STAGE", kStage},
                 {"X0", kX0},
                 {"SMOOTHING", kSmoothing},
                 {"VARIABLES", kVariables},
                 {"DYNAMICS_MULTIPLIERS", kDynamicsMultipliers},
                 {"ROW_MULTIPLIERS", kRowMultipliers},
                 {"SLACKS", kSlacks},
                 {"COST", kCost},
                 {"STATUS", kStatus},
                 {"ITERATIONS", kIterations},
                 {"DIFFERENTIABLE", kDifferentiable},
                 {"RESIDUAL", kResidual},
                 {"STATE", kState},
                 {"LOG", kLog},
                 {"LINK", kLink}})
      .def_prop_ro("is_parameter", is_parameter)
      .def_prop_ro("is_input", is_input)
      .def_prop_ro("is_output", is_output)
      .def_prop_ro("is_count", is_count);
}

void define_mode(nb::module_& module) {
  using enum Mode;
  define<Mode>(module, "Mode", {{"SOLVE", kSolve}, {"FORWARD", kForward}, {"REVERSE", kReverse}});
}

void define_smoothing(nb::module_& module) {
  using enum Smoothing;
  define<Smoothing>(module, "Smoothing", {{"TAU_MIN", kTauMin}, {"KINK_WIDTH", kKinkWidth}});
}

void define_status(nb::module_& module) {
  using enum Status;
  define<Status>(module, "Status",
                 {{"SUCCESS", kSuccess},
                  {"MAX_ITER", kMaxIterations},
                  {"INFEASIBLE", kInfeasible},
                  {"NOT_FINITE", kNotFinite},
                  {"NOT_A_MINIMUM", kNotAMinimum},
                  {"STALLED", kStalled},
                  {"UNBOUNDED", kUnbounded},
                  {"INVALID_INPUT", kInvalidInput},
                  {"INTERRUPTED", kInterrupted},
                  {"NOT_SMOOTH", kNotSmooth}});
}

void define_source(nb::module_& module) {
  using enum Fault::Source;
  define<Fault::Source>(module, "Source",
                        {{"UNKNOWN", kUnknown},
                         {"X0", kX0},
                         {"SMOOTHING", kSmoothing},
                         {"ARRAY", kArray},
                         {"SHARED", kShared},
                         {"STAGE", kStage},
                         {"LIMIT", kLimit},
                         {"COST", kCost},
                         {"DYNAMICS", kDynamics},
                         {"ROW", kRow},
                         {"COST_SLOPE", kCostSlope},
                         {"DYNAMICS_SLOPE", kDynamicsSlope},
                         {"ROW_SLOPE", kRowSlope},
                         {"CURVATURE", kCurvature}});
}

void define_operation(nb::module_& module) {
  using enum Op;
  define<Op>(module, "Operation",
             {{"CONST", kConst},
              {"INPUT", kInput},
              {"OUTPUT", kOutput},
              {"ASSIGN", kAssign},
              {"NEG", kNeg},
              {"SQ", kSquare},
              {"TWICE", kTwice},
              {"INV", kInverse},
              {"SQRT", kSqrt},
              {"FABS", kAbs},
              {"SIGN", kSign},
              {"FLOOR", kFloor},
              {"CEIL", kCeil},
              {"NOT", kNot},
              {"EXP", kExp},
              {"EXPM1", kExpm1},
              {"LOG", kLog},
              {"LOG1P", kLog1p},
              {"SIN", kSin},
              {"COS", kCos},
              {"TAN", kTan},
              {"ASIN", kAsin},
              {"ACOS", kAcos},
              {"ATAN", kAtan},
              {"SINH", kSinh},
              {"COSH", kCosh},
              {"TANH", kTanh},
              {"ASINH", kAsinh},
              {"ACOSH", kAcosh},
              {"ATANH", kAtanh},
              {"ERF", kErf},
              {"ERFINV", kErfInverse},
              {"ADD", kAdd},
              {"SUB", kSub},
              {"MUL", kMul},
              {"DIV", kDiv},
              {"LT", kLess},
              {"LE", kLessEqual},
              {"EQ", kEqual},
              {"NE", kNotEqual},
              {"AND", kAnd},
              {"OR", kOr},
              {"IF_ELSE_ZERO", kIfElseZero},
              {"FMIN", kMin},
              {"FMAX", kMax},
              {"COPYSIGN", kCopySign},
              {"FMOD", kFmod},
              {"REMAINDER", kRemainder},
              {"POW", kPow},
              {"ATAN2", kAtan2},
              {"HYPOT", kHypot}})
      .def_prop_ro("is_binary", is_binary);
}

// As the argument of numpy.dtype.
nb::dict log_line() {
  nb::dict fields;
#define DIFFMPC_FIELD(name) fields[#name] = nb::make_tuple("f8", offsetof(LogLine, name))
  DIFFMPC_FIELD(number);
  DIFFMPC_FIELD(cost);
  DIFFMPC_FIELD(residual);
  DIFFMPC_FIELD(infeasibility);
  DIFFMPC_FIELD(step);
  DIFFMPC_FIELD(damping);
  DIFFMPC_FIELD(exact);
  DIFFMPC_FIELD(penalty);
  DIFFMPC_FIELD(factorisations);
  DIFFMPC_FIELD(source);
  DIFFMPC_FIELD(row);
  DIFFMPC_FIELD(stage);
  DIFFMPC_FIELD(is_jump);
#undef DIFFMPC_FIELD
  return fields;
}

}  // namespace

void define_codes(nb::module_& module) {
  define_field(module);
  define_mode(module);
  define_smoothing(module);
  define_status(module);
  define_source(module);
  define_operation(module);
  module.attr("LOG_LINE") = log_line();
  module.attr("DIRECTION") = Call::kDirection;
  module.attr("ROW_APPLIES") = kRowApplies;
  module.attr("ROW_SOFT") = kRowSoft;
  module.attr("ROW_MOVABLE") = kRowMovable;
}

}  // namespace diffmpc
