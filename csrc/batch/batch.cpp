#include "batch/batch.hpp"

#include <algorithm>
#include <utility>

#include "nlp/iteration_log.hpp"

namespace diffmpc {
namespace {

bool is_real(Type type) { return type == Type::kFloat64 || type == Type::kFloat32; }

bool is_of_parameter(const Batch::Stream& stream) { return is_parameter(stream.port->field); }

bool may_give(Mode mode, Field field, bool seed) {
  if (seed)
    return mode == Mode::kForward ? is_input(field) : mode == Mode::kReverse && is_output(field);
  return is_input(field) || (mode == Mode::kSolve ? is_output(field) : field == Field::kState);
}

bool may_ask(Mode mode, Field field, bool seed) {
  if (mode == Mode::kSolve) return !seed && !is_input(field);
  return seed && (mode == Mode::kForward ? is_output(field) : is_input(field));
}

// `code` is as in Call::ports.
bool has_part(Mode mode, Field field, std::int32_t code, bool is_result) {
  const bool is_direction = code >= Call::kDirection;
  if (field == Field::kSmoothing && (code < 0 || is_direction)) return false;
  if (is_direction)
    return !is_result && mode != Mode::kSolve && (is_input(field) || may_give(mode, field, true));
  return (is_result ? may_ask : may_give)(mode, field, code < 0);
}

void check_part(const Problem& problem, const Port& port, Type type, std::int64_t size) {
  const Field field = port.field;
  if (field == Field::kState || field == Field::kLog) {
    require(type == Type::kUInt32, "The state and the log must be arrays of uint32.");
    require(
        field == Field::kLog ? size * 4 % sizeof(LogLine) == 0 : size == 2 * state_size(problem),
        "The state or the log has the wrong size.");
    return;
  }
  require(is_count(field) ? type == Type::kInt32 : is_real(type),
          "An array has the wrong element type.");
  const std::int64_t expected = field == Field::kArray ? problem.arrays[port.places[0]].shape.size()
                                                       : std::ssize(port.places);
  require(size == expected, "An array's last axis has the wrong length.");
}

}  // namespace

std::int64_t field_size(const Problem& problem, Field field) {
  const Dimensions& dims = problem.dims;
  // clang-format off
  switch (field) {
    case Field::kArray: return std::ssize(problem.arrays);
    case Field::kShared: return dims.shared_parameters;
    case Field::kStage: return dims.stage_parameters * dims.stride;
    case Field::kX0: return problem.segments[0].nx;
    case Field::kSmoothing: return int(Smoothing::kCount);
    case Field::kVariables: return dims.nz() * dims.stride;
    case Field::kDynamicsMultipliers: return dims.nx * dims.stride;
    case Field::kRowMultipliers: case Field::kSlacks: return dims.rows * dims.stride;
    case Field::kState: case Field::kLog: return 0;
    default: return 1;
  }
  // clang-format on
}

// The Findings, then the tables z, gradient, lambda, rows, mu, slack if any row is soft, the
// thresholds and prices of any kinks, and the unknowns of any roots, without their padding.
std::int64_t state_size(const Problem& problem) {
  const Dimensions& dims = problem.dims;
  std::int64_t unknowns = 0;
  for (const Segment& segment : problem.segments) {
    Segment::for_each(segment.roots, [&](const Segment::Root& root, int) {
      unknowns += std::int64_t(root.size) * segment.count;
    });
  }
  return std::int64_t(sizeof(Findings) / sizeof(double)) + unknowns +
         std::int64_t(dims.stages) *
             (2 * dims.nz() + dims.nx +
              (3 + 2 * problem.any_soft + 2 * problem.has_kinks) * dims.rows);
}

Batch::Batch(const Problem& problem, const std::vector<Port>& ports, Mode mode, const Call& call) {
  require(call.ports.size() == call.operands.size() + call.results.size() && !call.results.empty(),
          "A call needs a port for each array, and at least one result.");
  find_shape(mode, call);

  // An input may come as float64 in 32-bit words, and then again rounded, which is passed over.
  std::vector<char> is_given(ports.size());
  for (std::size_t index = 0; index < call.ports.size(); ++index) {
    const std::int32_t code = call.ports[index];
    const std::size_t number = code < 0 ? -1 - code : code % Call::kDirection;
    require(number < ports.size(), "A call names a port out of range.");
    const Port& port = ports[number];
    const bool is_result = index >= call.operands.size();
    require(port.field == Field::kLink || has_part(mode, port.field, code, is_result),
            "A port has no part in this call.");
    const Role role = is_result                  ? Role::kResult
                      : code >= Call::kDirection ? Role::kDirection
                      : code < 0                 ? Role::kSeed
                                                 : Role::kPrimal;
    const Array& array =
        is_result ? call.results[index - call.operands.size()] : call.operands[index];
    const bool gives_input = role == Role::kPrimal && is_input(port.field);
    const bool in_words = gives_input && array.type == Type::kUInt32 && array.shape.back() % 2 == 0;
    const Stream stream{&port, in_words ? Type::kFloat64 : array.type,
                        array.shape.back() / (in_words ? 2 : 1), static_cast<char*>(array.data)};
    check_part(problem, port, stream.type, stream.size);
    if (!gives_input || !std::exchange(is_given[number], true)) add(stream, array.shape, role);
  }
  for (std::size_t axis = 0; axis < shape_.size(); ++axis) {
    (lists_problems_[axis] ? problems : rhs_count) *= shape_[axis];
  }
  auto is_state = [](const Stream& stream) { return stream.port->field == Field::kState; };
  require(mode == Mode::kSolve || std::ranges::any_of(operands, is_state),
          "A derivative needs the state of a solve.");
  for (Stream& stream : arrays) {
    const bool is_shared = problems > 0 && rhs_count > 0 &&
                           std::ranges::count(stream.strides, 0) == std::ssize(shape_);
    stream.is_known_finite = is_shared && are_finite(values_of(stream, 0));
  }
}

// In reverse mode a result may be summed along an axis, which the operands then show.
void Batch::find_shape(Mode mode, const Call& call) {
  const auto first = call.results[0].shape;
  require(!first.empty(), "An array has no axes.");
  for (const std::vector<Array>* group : {&call.operands, &call.results}) {
    for (const Array& array : *group) {
      require(array.shape.size() == first.size(), "The arrays of a call differ in rank.");
    }
  }
  shape_.assign(first.begin(), first.end() - 1);
  for (const Array& operand : call.operands) {
    for (std::size_t axis = 0; mode == Mode::kReverse && axis < shape_.size(); ++axis) {
      if (shape_[axis] == 1) shape_[axis] = operand.shape[axis];
    }
  }
  lists_problems_.assign(shape_.size(), mode == Mode::kSolve);
}

// Gives the stream its strides, and puts it in its list.
void Batch::add(Stream stream, std::span<const std::int64_t> shape, Role role) {
  const bool is_array = stream.port->field == Field::kArray;
  const bool is_link = stream.port->field == Field::kLink, is_result = role == Role::kResult;
  stream.strides.resize(shape_.size());
  std::int64_t bytes = stream.size * (stream.type == Type::kFloat64 ? 8 : 4);
  for (int axis = int(shape_.size()) - 1; axis >= 0; --axis) {
    require(shape[axis] == shape_[axis] || (shape[axis] == 1 && (!is_result || is_array)),
            "The batch axes do not match.");
    if (shape[axis] == 1) continue;
    stream.strides[axis] = bytes;
    bytes *= shape[axis];
    if (role == Role::kPrimal) lists_problems_[axis] = true;
  }
  if (is_result && (is_array || is_link)) std::fill_n(stream.data, bytes, 0);
  if (is_link) return;
  if (role == Role::kDirection && is_output(stream.port->field))
    return seed_directions.push_back(std::move(stream));
  if (is_array && !is_result && stream.type == Type::kFloat32) widen(stream, bytes / 4);
  std::vector<Stream>& list = is_result ? (is_array ? array_results : results)
                              : role == Role::kDirection
                                  ? (is_array ? array_directions : directions)
                              : role == Role::kSeed ? (is_array ? array_seeds : seeds)
                                                    : (is_array ? arrays : operands);
  list.push_back(std::move(stream));
}

void Batch::widen(Stream& stream, std::int64_t count) {
  const auto* const values = reinterpret_cast<const float*>(stream.data);
  stream.data = reinterpret_cast<char*>(widened_.emplace_back(values, values + count).data());
  stream.type = Type::kFloat64;
  for (std::int64_t& stride : stream.strides) stride *= 2;
}

char* Batch::locate(const Stream& stream, std::int64_t problem, std::int64_t rhs) const {
  char* part = stream.data;
  for (int axis = int(shape_.size()) - 1; axis >= 0; --axis) {
    std::int64_t& index = lists_problems_[axis] ? problem : rhs;
    if (index < shape_[axis]) {  // dividing is slow
      part += std::exchange(index, 0) * stream.strides[axis];
      continue;
    }
    part += index % shape_[axis] * stream.strides[axis];
    index /= shape_[axis];
  }
  return part;
}

bool Batch::seeds_parameters() const {
  return !array_seeds.empty() || !array_results.empty() ||
         std::ranges::any_of(seeds, is_of_parameter) ||
         std::ranges::any_of(results, is_of_parameter);
}

bool Batch::directs_parameters() const {
  return !array_directions.empty() || std::ranges::any_of(directions, is_of_parameter);
}

bool Batch::repeats(const std::vector<Stream>& streams, std::int64_t problem,
                    std::int64_t rhs) const {
  return rhs > 0 && std::ranges::all_of(streams, [&](const Stream& stream) {
           return locate(stream, problem, rhs) == locate(stream, problem, rhs - 1);
         });
}

void Batch::record_failure(std::int64_t problem, Status status) {
  ++failures;
  const std::int64_t mine = problem * int(Status::kCount) + int(status);
  for (std::int64_t first = first_failure_; mine < first;) {
    if (first_failure_.compare_exchange_weak(first, mine)) break;
  }
}

void Batch::read(const Stream& stream, const char* part, double* table) {
  with_type(stream.type, const_cast<char*>(part), [&](const auto* values) {
    for (const std::int32_t place : stream.port->places) {
      if (place >= 0) table[place] = *values;
      ++values;
    }
  });
  if (stream.port->field != Field::kVariables) read_copies(stream, part, table);
}

void Batch::read_copies(const Stream& stream, const char* part, double* table) {
  with_type(stream.type, const_cast<char*>(part), [&](const auto* values) {
    for (const auto [entry, place] : stream.port->copies) table[place] = values[entry];
  });
}

void Batch::write(const Stream& stream, char* part, const double* table) {
  with_type(stream.type, part, [&](auto* values) {
    auto* next = values;
    for (const std::int32_t place : stream.port->places) *next++ = place >= 0 ? table[place] : 0;
    if (stream.port->field == Field::kVariables) return;
    for (const auto [entry, place] : stream.port->copies) values[entry] += table[place];
  });
}

void Batch::fill(const Stream& stream, char* part, double value) {
  with_type(stream.type, part, [&](auto* values) { std::fill_n(values, stream.size, value); });
}

}  // namespace diffmpc
