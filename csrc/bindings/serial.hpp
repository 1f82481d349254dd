// A tree of named fields as bytes, the form in which a compiled program carries its solver.
//
//   bytes  = value padding checksum          the checksum is FNV-1a, as 16 hexadecimal digits
//   value  = 'i' count number...             integers: 0, -1, 1, -2 are the numbers 0, 1, 2, 3
//          | 'r' count number...             reals, by their bits
//          | 't' text
//          | 'l' count value...              a list
//          | 'f' count (text value)...       named fields
//   text   = count byte...
//
// A count or number has seven bits to a byte, the lowest first. The eighth says that more follow.
// The padding fills a word of 32 bits, since XLA converts a constant element by element.
#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

namespace diffmpc {

class Writer {
 public:
  void integers(std::span<const std::int64_t> values);
  void reals(std::span<const double> values);
  void text(std::string_view text);
  // Follow with `count` values.
  void begin_list(std::size_t count);
  // Follow with a name and a value, `count` times.
  void begin_fields(std::size_t count);
  void name(std::string_view name);

  std::string finish();

 private:
  void number(std::uint64_t value);

  std::string bytes_;
};

// Everything here throws std::invalid_argument if the bytes do not hold what is asked for.
class Value {
 public:
  static Value parse(std::string_view bytes);

  const Value& operator[](std::string_view field) const;
  const std::vector<Value>& list() const;
  const std::string& text() const;
  const std::vector<double>& reals() const;
  double real() const;
  bool flag() const { return integer<std::uint8_t>() != 0; }

  template <class T = int>
  std::vector<T> integers() const {
    expect(kind_ == 'i', "integers");
    for (const std::int64_t value : integers_) expect(std::in_range<T>(value), "in range");
    return {integers_.begin(), integers_.end()};
  }

  template <class T = int>
  T integer() const {
    expect(integers_.size() == 1, "one integer");
    return integers<T>()[0];
  }

  // The results of `convert` on each value of a list.
  template <class Convert>
  auto each(Convert convert) const {
    std::vector<decltype(convert(*this))> results;
    for (const Value& item : list()) results.push_back(convert(item));
    return results;
  }

  void expect(bool condition, const char* what) const {
    if (!condition) refuse(what);
  }

 private:
  class Parser;

  [[noreturn]] void refuse(const char* expected) const;

  char kind_ = 0;
  std::string name_;  // of the field that this is, or is part of
  std::vector<std::int64_t> integers_;
  std::vector<double> reals_;
  std::string text_;
  std::vector<Value> children_;
};

}  // namespace diffmpc
