#include "model/array_notation.hpp"

#include <map>

namespace diffmpc {
namespace {

constexpr int kNone = -1;
constexpr char kMeaningless[] = "A tape uses an array in a way that has no meaning.";

// A value's kind says which factors it has that still wait for their partners. A number has none.
using Kind = int;
constexpr Kind kNumber = 0, kEntry = 1, kRow = 2, kColumn = 4, kArray = 8, kAxis = 16;

class Reader {
 public:
  Reader(const Tape& tape, const Signature& signature)
      : given_(tape.instructions),
        signature_(signature),
        result_{{}, tape.constants, tape.tables},
        kinds_(given_.size()),
        numbers_(given_.size(), kNone),
        one_(constant(1)) {}

  Tape read() {
    for (int index = 0; index < int(given_.size()); ++index) {
      const auto [op, a, b, c] = given_[index];
      if (op == Op::kOutput) {
        write(a, b, c);
      } else if (op == Op::kInput) {
        kinds_[index] = kind_of_input(a, b);
        if (kinds_[index] == kNumber) numbers_[index] = emit(op, a, b);
      } else if (op == Op::kConst) {
        numbers_[index] = emit(op, a, 0);
      } else {
        compute(index, op, a, is_binary(op) ? b : a);
      }
    }
    return std::move(result_);
  }

 private:
  // What is done to a term on the way to the sum that it is in. `outer` is done next.
  struct Factor {
    Op op;
    int number, outer;
  };
  // Its instruction is an array, a unit vector, or the product of two values that are no numbers.
  struct Term {
    int instruction, factor;
  };

  Kind kind_of_input(int table, int row) const {
    const int slot = find_slot(result_, table, row, signature_.reads);
    return slot == kAxes ? kAxis : holds_arrays(slot) ? kArray : kNumber;
  }

  void compute(int index, Op op, int a, int b) {
    const Kind left = kinds_[a], right = kinds_[b], both = left | right;
    Kind& kind = kinds_[index];
    if (both == kNumber) {
      numbers_[index] = emit(op, numbers_[a], numbers_[b]);
    } else if (both & kAxis) {
      require(op == Op::kEqual && (left == kNumber || right == kNumber), kMeaningless);
      kind = 1 << given_[left == kAxis ? a : b].b;
    } else if (op == Op::kLess || op == Op::kLessEqual) {
      require(left == kArray && right == kNumber, kMeaningless);
      const Op count = op == Op::kLess ? Op::kCountBelow : Op::kCountUpTo;
      numbers_[index] = emit(count, numbers_[b], constant(array_of(a)));
    } else if (op == Op::kMul && (left & right) == 0 && both == (kArray | kEntry)) {
      numbers_[index] = left == kArray ? look_up(a, b) : look_up(b, a);
    } else if (op == Op::kMul && (left & right) == 0 && both == (kArray | kRow | kColumn)) {
      numbers_[index] = left & kArray ? component(a, b) : component(b, a);
    } else {
      const bool is_linear = op == Op::kAdd || op == Op::kSub ? left == right
                             : op == Op::kMul                 ? (left & right) == 0
                             : op == Op::kDiv                 ? right == kNumber
                             : op == Op::kIfElseZero          ? left == kNumber
                                                              : op == Op::kNeg || op == Op::kTwice;
      require(is_linear, kMeaningless);
      kind = both;
    }
  }

  std::vector<Term> terms_of(int instruction, int outer = kNone) {
    std::vector<Term> terms, pending{{instruction, outer}};
    while (!pending.empty()) {
      require(terms.size() + pending.size() <= given_.size(), kMeaningless);
      const Term term = pending.back();
      pending.pop_back();
      auto go_on = [&](int inner, Op op, int number) {
        factors_.push_back({op, number, term.factor});
        pending.push_back({inner, int(factors_.size()) - 1});
      };
      const auto [op, a, b, c] = given_[term.instruction];
      if (op == Op::kAdd) {
        pending.insert(pending.end(), {{b, term.factor}, {a, term.factor}});
      } else if (op == Op::kSub) {
        go_on(b, Op::kNeg, kNone);
        pending.push_back({a, term.factor});
      } else if (op == Op::kNeg || op == Op::kTwice) {
        go_on(a, op, kNone);
      } else if (op == Op::kDiv || (op == Op::kMul && kinds_[b] == kNumber)) {
        go_on(a, op, numbers_[b]);
      } else if (op == Op::kIfElseZero || (op == Op::kMul && kinds_[a] == kNumber)) {
        go_on(b, op, numbers_[a]);
      } else {
        terms.push_back(term);
      }
    }
    return terms;
  }

  int scaled(int value, int factor) {
    for (; factor != kNone; factor = factors_[factor].outer) {
      const auto [op, number, outer] = factors_[factor];
      value = op == Op::kMul && value == one_ ? number
              : op == Op::kIfElseZero         ? emit(op, number, value)
                                              : emit(op, value, number == kNone ? value : number);
    }
    return value;
  }

  void add_to(int& sum, int value) { sum = sum == kNone ? value : emit(Op::kAdd, sum, value); }

  // Its number among `Bindings::arrays`.
  int array_of(int instruction) const {
    const auto [op, table, row, c] = given_[instruction];
    require(op == Op::kInput && kinds_[instruction] == kArray, kMeaningless);
    return array_number(row, find_slot(result_, table, row, signature_.reads));
  }

  // The instruction that gives a unit vector's position.
  int position_of(int instruction) const {
    const auto [op, a, b, c] = given_[instruction];
    require(op == Op::kEqual, kMeaningless);
    return kinds_[a] == kAxis ? b : a;
  }

  int fixed_position_of(int instruction, int array) const {
    const auto [op, a, b, c] = given_[position_of(instruction)];
    const ArrayShape& shape = signature_.arrays[array_with_number(array)];
    const double position = op == Op::kConst ? result_.constants[a] : -1;
    require(position >= 0 && position < (kinds_[instruction] == kRow ? shape.rows : shape.columns),
            "A tape uses a row or column that its array does not have.");
    return int(position);
  }

  int look_up(int arrays, int entries) {
    int sum = kNone;
    for (const Term array : terms_of(arrays)) {
      for (const Term entry : terms_of(entries)) {
        const int index = numbers_[position_of(entry.instruction)];
        const int value = emit(Op::kLookUp, index, constant(array_of(array.instruction)));
        add_to(sum, scaled(scaled(value, entry.factor), array.factor));
      }
    }
    return sum;
  }

  // A chain of kJoin, with each position once and in order.
  int vector_of(int instruction, int array, int factor = kNone) {
    std::map<int, int> entries;
    for (const Term term : terms_of(instruction, factor)) {
      int& entry =
          entries.try_emplace(fixed_position_of(term.instruction, array), kNone).first->second;
      add_to(entry, scaled(one_, term.factor));
    }
    int chain = kNone;
    for (const auto& [position, value] : entries) {
      const int term = emit(Op::kTerm, value, constant(position));
      chain = chain == kNone ? term : emit(Op::kJoin, chain, term);
    }
    return chain;
  }

  struct Product {
    int value, array, factor;
  };

  // Those that add up to a value that has an array and one axis.
  const std::vector<Product>& products_of(int instruction) {
    const auto [known, is_new] = products_.try_emplace(instruction);
    if (!is_new) return known->second;
    for (const Term term : terms_of(instruction)) {
      auto [op, a, b, c] = given_[term.instruction];
      require(op == Op::kMul, kMeaningless);
      if (kinds_[a] != kArray) std::swap(a, b);
      const int array = array_of(a);
      const Op product = kinds_[b] == kColumn ? Op::kProduct : Op::kTransposedProduct;
      const int vector = vector_of(b, array);
      known->second.push_back({emit(product, vector, constant(array)), array, term.factor});
    }
    return known->second;
  }

  int component(int products, int units) {
    int sum = kNone;
    for (const Term unit : terms_of(units)) {
      for (const auto [value, array, factor] : products_of(products)) {
        const int position = constant(fixed_position_of(unit.instruction, array));
        add_to(sum, scaled(scaled(emit(Op::kComponent, value, position), factor), unit.factor));
      }
    }
    return sum;
  }

  void write(int table, int row, int value) {
    auto output = [&](int number) {
      result_.instructions.push_back({Op::kOutput, table, row, number});
    };
    if (find_slot(result_, table, row, signature_.writes) != kArraySeeds) {
      require(kinds_[value] == kNumber, kMeaningless);
      return output(numbers_[value]);
    }
    if (given_[value].op == Op::kConst && result_.constants[given_[value].a] == 0) return;
    require(kinds_[value] == kEntry || kinds_[value] == (kRow | kColumn), kMeaningless);
    for (const auto [instruction, factor] : terms_of(value)) {
      if (kinds_[value] == kEntry) {
        output(emit(Op::kScatter, numbers_[position_of(instruction)], scaled(one_, factor)));
        continue;
      }
      auto [op, a, b, c] = given_[instruction];
      if (kinds_[a] != kRow) std::swap(a, b);
      const int array = array_number(row, kArraySeeds), rows = vector_of(a, array, factor);
      output(emit(Op::kOuter, rows, vector_of(b, array)));
    }
  }

  int emit(Op op, int a, int b) {
    result_.instructions.push_back({op, a, b, 0});
    return int(result_.instructions.size()) - 1;
  }

  int constant(int value) {
    const auto [known, is_new] = constants_.try_emplace(value);
    if (is_new) {
      known->second = emit(Op::kConst, int(result_.constants.size()), 0);
      result_.constants.push_back(value);
    }
    return known->second;
  }

  const std::vector<Tape::Instruction>& given_;
  const Signature& signature_;
  Tape result_;
  // For each given instruction: its kind, and for a number the instruction of the result.
  std::vector<Kind> kinds_;
  std::vector<int> numbers_;
  std::vector<Factor> factors_;
  std::map<int, std::vector<Product>> products_;
  std::map<int, int> constants_;
  const int one_;
};

}  // namespace

Tape read_array_notation(const Tape& tape, const Signature& signature) {
  return Reader(tape, signature).read();
}

}  // namespace diffmpc
