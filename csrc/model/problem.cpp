#include "model/problem.hpp"

#include <algorithm>
#include <bit>
#include <climits>
#include <map>
#include <utility>

namespace diffmpc {
namespace {

// These keep the squares of sizes, and the places in an array, within an int.
constexpr int kUnknownsLimit = 4096, kVariablesLimit = 1 << 15, kArrayLimit = 1 << 30;

// Places in tables are ints.
void require_indexable(std::int64_t rows, const Dimensions& dims) {
  require(rows >= 0 && rows * dims.stride < INT_MAX / 2,
          "The problem is too large: a table would have more than 2^30 entries.");
}

void check_patterns(const Problem& problem, const Segment& segment) {
  const Dimensions& dims = problem.dims;
  auto is_variable = [&](int index) {
    return index >= 0 && index < dims.nz() && segment.positions[index] >= 0;
  };
  for (const auto [row, column] : segment.jacobian) {
    require(row >= 0 && row < segment.next_nx && is_variable(column),
            "The dynamics' Jacobian has an entry out of range.");
  }
  for (const Pattern* pattern : {&segment.row_jacobian, &segment.bounds}) {
    for (const auto [row, column] : *pattern) {
      require(row >= 0 && row < segment.rows && is_variable(column),
              "The rows' Jacobian has an entry out of range.");
    }
  }
  for (const auto [row, column] : segment.hessian) {
    require(is_variable(row) && is_variable(column) && row <= column,
            "The Hessian has an entry out of range.");
  }
  for (const Pattern* pattern : {&segment.jacobian, &segment.row_jacobian, &segment.hessian}) {
    require_indexable(std::int64_t(pattern->size()), dims);
  }
}

void list_positions(Structure& structure, const Dimensions& dims) {
  structure.positions.assign(dims.nz(), -1);
  for (int position = 0; const int variable : structure.variables) {
    structure.positions[variable] = position++;
  }
}

void list_variables(Segment& segment, const Dimensions& dims) {
  auto add = [&](int first, int count) {
    for (int j = first; j < first + count; ++j) segment.variables.push_back(j);
  };
  add(0, segment.own_controls());
  add(segment.first_crossing, segment.lifted);
  add(dims.nu, segment.nx);
  list_positions(segment, dims);
}

void list_blocks(Problem& problem, const FirstState& first_state) {
  const Segment& first = problem.segments[0];
  require(std::ssize(first_state.defaults) == first.nx, "default_x0 must be as long as x0.");
  require(std::ssize(first_state.free) == first.nx, "free_x0 must be as long as x0.");
  for (int i = 0; i < first.nx; ++i) {
    (first_state.free[i] ? problem.free_states : problem.given_states).push_back(i);
  }
  std::vector<Structure>& blocks = problem.blocks;
  blocks.assign(problem.segments.begin(), problem.segments.end());
  if (problem.free_states.empty()) return;
  if (first.count > 1) {
    blocks.insert(blocks.begin(), first);
    blocks[0].count = blocks[1].first = 1;
    --blocks[1].count;
  }
  Structure& block = blocks[0];
  std::stable_partition(block.variables.begin() + block.nu, block.variables.end(),
                        [&](int j) { return first_state.free[j - problem.dims.nu]; });
  block.nu += int(problem.free_states.size());
  block.nx = int(problem.given_states.size());
  list_positions(block, problem.dims);
}

void list_weight_terms(Segment& segment) {
  std::vector<std::vector<int>> entries_of(segment.rows);
  for (int entry = 0; entry < int(segment.row_jacobian.size()); ++entry) {
    entries_of[segment.row_jacobian[entry].row].push_back(entry);
  }
  std::map<std::pair<int, int>, int> targets;
  for (int row = 0; row < segment.rows; ++row) {
    for (int a : entries_of[row]) {
      for (int b : entries_of[row]) {
        const int i = segment.row_jacobian[a].column, j = segment.row_jacobian[b].column;
        if (i > j) continue;
        const auto [target, added] = targets.try_emplace({i, j}, int(targets.size()));
        if (added) segment.weights.push_back({i, j});
        segment.weight_terms.push_back({row, a, b, target->second});
      }
    }
  }
}

enum Part { kAsItIs = 1, kTransposed = 2 };

Segment::Product product_by(const Pattern& pattern, int parts, bool is_constant) {
  std::map<int, std::vector<Segment::Product::Term>> terms_of;
  for (int entry = 0; const auto [row, column] : pattern) {
    if (parts & kAsItIs) terms_of[row].push_back({entry, column});
    if (parts == kTransposed || (parts & kTransposed && row != column))
      terms_of[column].push_back({entry, row});
    ++entry;
  }
  Segment::Product product{.is_constant = is_constant};
  for (const auto& [target, terms] : terms_of) {
    product.sums.push_back({target, int(terms.size())});
    product.terms.insert(product.terms.end(), terms.begin(), terms.end());
  }
  return product;
}

void list_products(Segment& s) {
  s.by_jacobian = product_by(s.jacobian, kAsItIs, s.constant_jacobian);
  s.by_jacobian_transposed = product_by(s.jacobian, kTransposed, s.constant_jacobian);
  s.by_rows = product_by(s.row_jacobian, kAsItIs, false);
  s.by_rows_transposed = product_by(s.row_jacobian, kTransposed, false);
  s.by_hessian = product_by(s.hessian, kAsItIs | kTransposed, s.constant_hessian);
}

void list_overlaps(Segment& segment) {
  std::map<int, std::vector<int>> rows_of;
  for (const auto [row, variable] : segment.bounds) {
    for (const int other : rows_of[variable]) {
      segment.overlaps.insert(segment.overlaps.end(), {{row, other}, {other, row}});
    }
    rows_of[variable].push_back(row);
  }
}

int count_outputs(const Tape& tape, Slot slot) {
  const auto table = std::ranges::find(tape.tables, kSlotNames[slot]) - tape.tables.begin();
  return static_cast<int>(std::ranges::count_if(
      tape.instructions, [&](const auto& i) { return i.op == Op::kOutput && i.a == table; }));
}

// Gives each root its rows of the roots' table. An inner root's tapes read those of the outer.
std::vector<Segment::Root> place_roots(const Problem& problem,
                                       const std::vector<RootDescription>& given,
                                       Segment& segment) {
  std::vector<Segment::Root> roots;
  for (const RootDescription& description : given) {
    const int size = description.size;
    require(size > 0 && size < kUnknownsLimit, "A root must have from 1 to 4095 unknowns.");
    Segment::Root& root = roots.emplace_back();
    root.inner = place_roots(problem, description.inner, segment);
    root.size = size;
    root.offset = std::exchange(segment.root_rows, segment.root_rows + size + size * size);
    require_indexable(segment.root_rows, problem.dims);
  }
  return roots;
}

void compile_roots(const Problem& problem, const std::vector<RootDescription>& given,
                   const Segment& segment, std::vector<Segment::Root>& roots, bool is_nested) {
  for (std::size_t index = 0; index < roots.size(); ++index) {
    const RootDescription& description = given[index];
    Segment::Root& root = roots[index];
    require(description.start || !is_nested, "An implicit step cannot be part of another root.");
    compile_roots(problem, description.inner, segment, root.inner, true);
    Signature signature = problem.base_signature(segment);
    signature.writes[kRootOffset] = root.size;
    if (description.start) root.start = compile(*description.start, signature);
    signature.reads[kRootFraction] = 1;
    for (Slot slot : {kRootResidual, kRootSlope, kRootNoise}) signature.writes[slot] = root.size;
    signature.writes[kRootJacobian] = root.size * root.size;
    root.denominators = signature.writes[kRootSides] =
        count_outputs(description.newton, kRootSides);
    require_indexable(root.denominators, problem.dims);
    root.newton = compile(description.newton, signature);
  }
}

void compile_tapes(const Problem& problem, const SegmentDescription& given, Segment& segment) {
  segment.roots = place_roots(problem, given.roots, segment);
  compile_roots(problem, given.roots, segment, segment.roots, false);

  Signature values = problem.base_signature(segment), matrices = values;
  Signature limits = signature_with(problem.arrays, segment.count, problem.dims.stride);
  values.writes[kCost] = 1;
  values.writes[kGradient] = values.writes[kStationarity] = problem.dims.nz();
  values.writes[kDefect] = segment.next_nx;
  values.writes[kRows] = segment.rows;
  values.writes[kPrices] = values.writes[kSpacings] = limits.writes[kConfinement] =
      values.reads[kThresholds];
  for (Slot slot : {kBendArguments, kBendPrices, kBendDensities})
    values.writes[slot] = segment.bends;
  Graph graph = simplify(given.values, values);
  segment.values = compile(graph, values);
  segment.of_values = Inspection(std::move(graph));
  graph = segment.of_values.switches();
  segment.switch_count = int(graph.outputs.size());
  require_indexable(segment.switch_count, problem.dims);
  segment.switches = compile(graph, values);

  for (Slot slot : {kShared, kStageParameters, kApplies}) limits.reads[slot] = values.reads[slot];
  for (Slot slot : {kLower, kUpper, kL1, kL2}) limits.writes[slot] = segment.rows;
  graph = simplify(given.limits, limits);
  segment.limits = compile(graph, limits);
  segment.of_limits = Inspection(std::move(graph));

  matrices.writes[kJacobian] = int(segment.jacobian.size());
  matrices.writes[kRowJacobian] = int(segment.row_jacobian.size());
  matrices.writes[kConvexHessian] = segment.bends > 0 ? int(segment.hessian.size()) : 0;
  segment.first_order = compile(given.first_order, matrices);
  Signature hessian = problem.base_signature(segment);
  matrices.writes[kHessian] = hessian.writes[kHessian] = int(segment.hessian.size());
  segment.gauss_newton = compile(given.gauss_newton, hessian);
  segment.exact = compile(given.exact, matrices);
}

}  // namespace

Signature signature_with(std::span<const WholeArray> arrays, int stages, int stride) {
  Signature signature{stages, stride};
  for (const WholeArray& array : arrays) {
    const std::int64_t size = std::int64_t(array.shape.rows) * array.shape.columns;
    require(
        array.shape.rows > 0 && size > 0 && size < kArrayLimit && size == std::ssize(array.values),
        "An array's values do not fit its shape.");
    signature.arrays.push_back(array.shape);
  }
  signature.reads[kAxes] = arrays.empty() ? 0 : 3;
  signature.reads[kArrays] = int(arrays.size());
  return signature;
}

// Only the exponent of infinity and NaN carries into the sign. The compiler vectorises this.
bool are_finite(std::span<const double> values) {
  constexpr std::uint64_t kExponent = 0x7FFull << 52;
  std::uint64_t carries = 0;
  for (const double value : values) {
    carries |= (std::bit_cast<std::uint64_t>(value) & kExponent) + (1ull << 52);
  }
  return carries >> 63 == 0;
}

Problem::Problem(Dimensions dims, const std::vector<SegmentDescription>& descriptions,
                 FirstState first_state, std::vector<std::uint8_t> row_flags,
                 std::vector<WholeArray> arrays, Traits traits)
    : Traits(traits),
      dims(dims),
      default_x0(first_state.defaults),
      row_flags(std::move(row_flags)),
      arrays(std::move(arrays)),
      any_soft(std::ranges::any_of(this->row_flags, [](int flags) { return flags & kRowSoft; })) {
  require(dims.stages > 0 && dims.stride >= dims.stages, "The stride must cover the stages.");
  for (int rows : {1, dims.nu, dims.nx, dims.rows, dims.stage_parameters}) {
    require_indexable(rows, dims);
  }
  for (WholeArray& array : this->arrays) {
    array.is_valid = !array.is_parameter || are_finite(array.values);
  }
  const std::int64_t nz = dims.nz();
  require(nz < kVariablesLimit && dims.shared_parameters >= 0, "A dimension is out of range.");
  require_indexable(4 * nz * (nz + 2), dims);
  require(this->row_flags.size() == std::size_t(dims.rows) * dims.stride,
          "The row flags do not have the size of a table of the rows.");

  int first = 0, first_crossing = dims.nu;
  for (const SegmentDescription& given : descriptions) {
    require(given.lifted >= 0 && given.exact_kinks >= 0 && given.exact_kinks <= given.kinks &&
                given.lifted <= std::min({given.kinks, given.nu, first_crossing}) &&
                given.kinks <= std::int64_t(given.rows) - given.lifted,
            "A segment has kinks without their rows or controls.");
    first_crossing -= given.lifted;
    require_indexable(given.bends, dims);
    has_kinks |= given.kinks > 0;
    has_bends |= given.bends > 0;
  }
  this->dims.own_controls = first_crossing;
  for (std::size_t index = 0; index < descriptions.size(); ++index) {
    const SegmentDescription& given = descriptions[index];
    const bool last = index + 1 == descriptions.size();
    Segment& segment = segments.emplace_back();
    segment.first = first;
    segment.count = given.count;
    segment.nu = given.nu;
    segment.nx = given.nx;
    segment.next_nx = last ? 0 : descriptions[index + 1].nx;
    segment.rows = given.rows;
    segment.kinks = given.kinks;
    segment.lifted = given.lifted;
    segment.exact_kinks = given.exact_kinks;
    segment.bends = given.bends;
    segment.first_crossing = std::exchange(first_crossing, first_crossing + given.lifted);
    segment.jacobian = given.jacobian;
    segment.row_jacobian = given.row_jacobian;
    segment.hessian = given.hessian;
    segment.bounds = given.bounds;
    segment.constant_jacobian = given.constant_jacobian;
    segment.constant_hessian = given.constant_hessian;
    auto within = [](int value, int limit) { return value >= 0 && value <= limit; };
    require(given.count > 0 && given.count <= dims.stages - first &&
                within(segment.own_controls(), this->dims.own_controls) &&
                within(given.nx, dims.nx) && within(segment.next_nx, dims.nx) &&
                within(given.rows, dims.rows),
            "A segment does not fit the problem's dimensions.");
    require(given.count == 1 || (!last && segment.next_nx == segment.nx),
            "The number of states can change only after a segment of one stage.");
    list_variables(segment, this->dims);
    check_patterns(*this, segment);
    list_weight_terms(segment);
    list_products(segment);
    list_overlaps(segment);
    compile_tapes(*this, given, segment);
    first += given.count;
  }
  require(first == dims.stages, "The segments do not add up to the number of stages.");
  list_blocks(*this, first_state);
}

Signature Problem::base_signature(const Segment& segment) const {
  Signature signature = signature_with(arrays, segment.count, dims.stride);
  signature.reads[kShared] = dims.shared_parameters;
  signature.reads[kStageParameters] = dims.stage_parameters;
  signature.reads[kApplies] = signature.reads[kRowMultipliers] = segment.rows;
  signature.reads[kVariables] = dims.nz();
  signature.reads[kDynamicsMultipliers] = segment.nx;
  signature.reads[kNextState] = signature.reads[kNextMultipliers] = segment.next_nx;
  signature.reads[kRoots] = segment.root_rows;
  signature.reads[kKinkWidth] = signature.reads[kMarkedZero] = 1;
  signature.reads[kThresholds] = segment.kinks > 0 ? segment.rows : 0;
  for (int slot = kBendIsAbove; slot <= kBendConcaveWeights; ++slot)
    signature.reads[slot] = segment.bends;
  return signature;
}

}  // namespace diffmpc
