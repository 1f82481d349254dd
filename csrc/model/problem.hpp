// The immutable structure of a problem:
//
//   minimise    the sum over stages k of  cost_k(z_k) + soft penalties,   z_k = (u_k, x_k)
//   subject to  x_0 given,   x_{k+1} = next_k(z_k),   lower_k <= rows_k(z_k) <= upper_k.
//
// Some entries of x_0 may be free instead. Their defect and multiplier at stage 0 are always zero.
//
// In a table of variables, the controls start at row 0 and the states at row Dimensions::nu.
// The last controls of a stage may be the crossings of its lifted kinks, which nlp/crossings.hpp
// explains. In the table, those of each segment have rows of their own.
#pragma once

#include <algorithm>
#include <cstdint>
#include <optional>
#include <vector>

#include "model/inspection.hpp"
#include "model/program.hpp"

namespace diffmpc {

// The largest over all stages.
struct Dimensions {
  int stages, stride;  // stride >= stages is the distance between a table's rows
  int nu, nx, rows;
  int shared_parameters, stage_parameters;
  int own_controls = 0;  // those before the crossings

  int nz() const { return nu + nx; }
};

// A structural nonzero. Indices of variables are rows of the variables' table.
struct Entry {
  int row, column;
};
using Pattern = std::vector<Entry>;

// See Segment::Root. Only a root that keeps to the branch of its start has a `start` tape.
struct RootDescription {
  int size;
  Tape newton;
  std::optional<Tape> start;
  std::vector<RootDescription> inner;
};

// What Python says of a run of stages that share their functions.
struct SegmentDescription {
  int count, nu, nx, rows;
  int kinks, lifted, exact_kinks, bends;
  Pattern jacobian, row_jacobian, hessian;   // the Hessian has row <= column
  Pattern bounds;                            // the rows that are just a variable, and that variable
  bool constant_jacobian, constant_hessian;  // the same at every stage and iterate
  // `first_order` gives the Jacobians, `gauss_newton` that Hessian, and `exact` all three.
  Tape values, limits, first_order, gauss_newton, exact;
  std::vector<RootDescription> roots;
};

// The sizes and patterns that a run of stages shares.
struct Structure {
  // The model's own rows are followed by one for each kink, the lifted ones first, and then by a
  // pin for each of those. The QP knows the whole effect of the first `exact_kinks`.
  int first_kink() const { return first_pin() - kinks; }
  int first_pin() const { return rows - lifted; }

  // An entry of the Hessian, as positions in the upper triangle of the stage's own matrix.
  Entry upper(Entry entry) const {
    const auto [row, column] = std::minmax(positions[entry.row], positions[entry.column]);
    return {row, column};
  }

  int first, count, nu, nx, next_nx, rows;
  int kinks, lifted, exact_kinks, bends;
  // From positions in the stage's own vector (u, x) to rows of the variables' table, and back. A
  // row that the stage lacks has the position -1.
  std::vector<int> variables, positions;
  Pattern jacobian, row_jacobian, hessian, bounds, weights;
  bool constant_jacobian, constant_hessian;
};

struct Segment : Structure {
  // Unknowns that Newton's method finds within each stage: see roots.hpp, or branches.hpp if it has
  // a `start`. The roots' table holds them from row `offset`, followed by the inverse of their
  // Jacobian. The `inner` roots depend on these unknowns, and are found anew at each iterate.
  struct Root {
    int size, offset, denominators;
    Program newton;
    std::optional<Program> start;
    std::vector<Root> inner;
  };

  // The term row_jacobian[a] * weight[row] * row_jacobian[b] of entry `target` of C' W C.
  struct WeightTerm {
    int row, a, b, target;
  };

  // A matrix's product with a table, by the rows of the result.
  struct Product {
    struct Sum {
      int target, terms;
    };
    struct Term {
      int entry, source;
    };
    std::vector<Sum> sums;
    std::vector<Term> terms;  // those of each sum in turn
    bool is_constant;         // the matrix is the same at every stage
  };

  int own_controls() const { return nu - lifted; }

  // Calls visit(root, depth) for the inner roots too.
  template <class Visit>
  static void for_each(const std::vector<Root>& roots, Visit visit, int depth = 0) {
    for (const Root& root : roots) {
      for_each(root.inner, visit, depth + 1);
      visit(root, depth);
    }
  }

  int first_crossing;
  Product by_jacobian, by_jacobian_transposed, by_rows, by_rows_transposed, by_hessian;
  std::vector<WeightTerm> weight_terms;
  std::vector<std::pair<int, int>> overlaps;  // pairs of rows that are the same variable
  Program values, limits, first_order, gauss_newton, exact;
  Inspection of_values, of_limits;
  Program switches;  // see Inspection::switches
  int switch_count = 0;
  std::vector<Root> roots;
  int root_rows = 0;
};

// Bits of Problem::row_flags.
inline constexpr std::uint8_t kRowApplies = 1, kRowSoft = 2, kRowMovable = 4;

struct Traits {
  bool linear_quadratic;     // the derivative matrices do not depend on the iterate
  bool piecewise_quadratic;  // or only on which piece it is on
  bool gauss_newton_is_exact;
  // A model with kinks is two problems, as written and rounded. A batch with both kinds of
  // kink_width goes to both, and each passes over the other's share.
  bool serves_zero_width, serves_other_widths;
  bool is_rough;  // the model has kinks or jumps that have no rows
};

// A table or a matrix that tapes use whole. A call may give other values for a parameter.
struct WholeArray {
  ArrayShape shape;
  bool is_parameter;
  std::vector<double> values;
  bool is_valid = true;  // a parameter must be finite
};

// The shapes of `arrays`, for tapes that may read them. Throws unless their values fit.
Signature signature_with(std::span<const WholeArray> arrays, int stages, int stride);
bool are_finite(std::span<const double> values);

struct FirstState {
  std::vector<double> defaults;    // for the entries that a call does not give
  std::vector<std::uint8_t> free;  // whether the solver chooses each, starting from that value
};

struct Problem : Traits {
  // Throws std::invalid_argument if the pieces do not fit together.
  Problem(Dimensions dims, const std::vector<SegmentDescription>& descriptions,
          FirstState first_state, std::vector<std::uint8_t> row_flags,
          std::vector<WholeArray> arrays, Traits traits);

  // What any of the segment's tapes may read: the parameters and the iterate.
  Signature base_signature(const Segment& segment) const;

  // Whether the solver chooses that row of the variables' table at stage 0.
  bool is_chosen_first(int variable) const {
    const int position = blocks[0].positions[variable];
    return variable < dims.nu || (position >= 0 && position < blocks[0].nu);
  }

  // The least and the most of some values of the variables, over those whose pivots the recursion
  // checks. Crossings do not count.
  std::pair<double, double> range_over_pivots(const double* values) const {
    double least =
        values[dims.own_controls == 0 && !free_states.empty() ? dims.nu + free_states[0] : 0];
    double most = least;
    auto take = [&](double value) { least = std::min(least, value), most = std::max(most, value); };
    for (int j = 0; j < dims.own_controls; ++j) take(values[j]);
    for (const int i : free_states) take(values[dims.nu + i]);
    return {least, most};
  }

  template <class Size>
  int most(Size size) const {
    int result = 0;
    for (const Segment& segment : segments) result = std::max(result, int(size(segment)));
    return result;
  }

  int switches() const {
    return most([](const Segment& segment) { return segment.switch_count; });
  }

  Dimensions dims;
  std::vector<Segment> segments;
  // The segments as the Riccati recursion sees them. If there are free states, stage 0 is a block
  // of its own, which counts them among its controls.
  std::vector<Structure> blocks;
  std::vector<double> default_x0;
  std::vector<int> given_states, free_states;  // entries of x_0
  std::vector<std::uint8_t> row_flags;         // laid out as a table of the rows
  std::vector<WholeArray> arrays;
  bool any_soft, has_kinks = false, has_bends = false;
};

}  // namespace diffmpc
