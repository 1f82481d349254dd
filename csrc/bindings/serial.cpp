#include "bindings/serial.hpp"

#include <bit>
#include <stdexcept>

namespace diffmpc {
namespace {

constexpr std::size_t kChecksumSize = 16, kWord = 4;
constexpr int kMaxDepth = 32;

std::string checksum(std::string_view bytes) {
  std::uint64_t hash = 0xCBF29CE484222325;
  for (const unsigned char byte : bytes) hash = (hash ^ byte) * 0x100000001B3;
  std::string digits;
  for (int shift = 60; shift >= 0; shift -= 4) digits += "0123456789abcdef"[hash >> shift & 15];
  return digits;
}

std::uint64_t fold(std::uint64_t integer) { return integer << 1 ^ -(integer >> 63); }
std::int64_t unfold(std::uint64_t number) { return std::int64_t(number >> 1 ^ -(number & 1)); }

void require_intact(bool condition) {
  if (!condition) throw std::invalid_argument("The solver's description is damaged.");
}

}  // namespace

void Writer::number(std::uint64_t value) {
  for (; value >= 128; value /= 128) bytes_ += char(128 + value % 128);
  bytes_ += char(value);
}

void Writer::integers(std::span<const std::int64_t> values) {
  bytes_ += 'i';
  number(values.size());
  for (const std::int64_t value : values) number(fold(value));
}

void Writer::reals(std::span<const double> values) {
  bytes_ += 'r';
  number(values.size());
  for (const double value : values) number(std::bit_cast<std::uint64_t>(value));
}

void Writer::text(std::string_view text) {
  bytes_ += 't';
  name(text);
}

void Writer::begin_list(std::size_t count) {
  bytes_ += 'l';
  number(count);
}

void Writer::begin_fields(std::size_t count) {
  bytes_ += 'f';
  number(count);
}

void Writer::name(std::string_view name) {
  number(name.size());
  bytes_ += name;
}

std::string Writer::finish() {
  bytes_.resize((bytes_.size() + kWord - 1) / kWord * kWord);
  return bytes_ + checksum(bytes_);
}

class Value::Parser {
 public:
  explicit Parser(std::string_view bytes) : rest_(bytes) {}

  bool done() const { return rest_.size() < kWord; }

  Value value(std::string name, int depth) {
    require_intact(depth < kMaxDepth);
    Value result;
    result.name_ = std::move(name);
    const char kind = result.kind_ = take(1)[0];
    if (kind == 'i') {
      result.integers_.resize(count());
      for (std::int64_t& integer : result.integers_) integer = unfold(number());
    } else if (kind == 'r') {
      result.reals_.resize(count());
      for (double& real : result.reals_) real = std::bit_cast<double>(number());
    } else if (kind == 't') {
      result.text_ = text();
    } else {
      require_intact(kind == 'l' || kind == 'f');
      for (std::size_t left = count(); left > 0; --left) {
        result.children_.push_back(value(kind == 'f' ? text() : result.name_, depth + 1));
      }
    }
    return result;
  }

 private:
  std::string_view take(std::size_t size) {
    require_intact(size <= rest_.size());
    const std::string_view taken = rest_.substr(0, size);
    rest_.remove_prefix(size);
    return taken;
  }

  std::uint64_t number() {
    std::uint64_t result = 0;
    for (int shift = 0;; shift += 7) {
      require_intact(shift < 64);
      const unsigned char byte = take(1)[0];
      result |= std::uint64_t(byte % 128) << shift;
      if (byte < 128) return result;
    }
  }

  // Each item takes a byte or more, so a wrong count cannot ask for much memory.
  std::size_t count() {
    const std::uint64_t result = number();
    require_intact(result <= rest_.size());
    return result;
  }

  std::string text() { return std::string(take(count())); }

  std::string_view rest_;
};

Value Value::parse(std::string_view bytes) {
  require_intact(bytes.size() >= kChecksumSize);
  const std::string_view body = bytes.substr(0, bytes.size() - kChecksumSize);
  require_intact(bytes.ends_with(checksum(body)));
  Parser parser(body);
  Value result = parser.value("description", 0);
  require_intact(parser.done());
  return result;
}

const Value& Value::operator[](std::string_view field) const {
  expect(kind_ == 'f', "named fields");
  for (const Value& child : children_) {
    if (child.name_ == field) return child;
  }
  throw std::invalid_argument("The solver's description lacks " + std::string(field) + ".");
}

const std::vector<Value>& Value::list() const {
  expect(kind_ == 'l', "a list");
  return children_;
}

const std::string& Value::text() const {
  expect(kind_ == 't', "text");
  return text_;
}

const std::vector<double>& Value::reals() const {
  expect(kind_ == 'r', "reals");
  return reals_;
}

double Value::real() const {
  expect(reals_.size() == 1, "one real");
  return reals_[0];
}

void Value::refuse(const char* expected) const {
  throw std::invalid_argument("The solver's " + name_ + " must be " + expected + ".");
}

}  // namespace diffmpc
