// Encodes the few x86-64 instructions that routines need, for the System V calling convention.
#pragma once

#include <cstdint>
#include <vector>

#include "codegen/machine_code.hpp"

namespace diffmpc::x86 {

// A vector register, or else memory.
struct Operand {
  // Beside the routine's own bases.
  static constexpr int kFrame = -1, kConstants = -2;

  int vector = -1;
  Place place{};
};

// Which of a multiply-add's three operands are multiplied, as in the instructions' names. The first
// is overwritten.
enum class Order { k132 = 0x00, k213 = 0x10, k231 = 0x20 };

class Assembler {
 public:
  Assembler(Target target, const double* constants) : target_(target), constants_(constants) {}

  int vector_registers() const { return target_.has_avx512 ? 32 : 16; }
  // Whether an instruction of that kind can take its last operand from there.
  bool can_read(Routine::Kind kind, Place place) const;

  void move(int to, Operand from);
  void store(Place to, int from);
  // For one operand, `first` is ignored.
  void compute(Routine::Kind kind, int detail, int to, int first, Operand last);
  void multiply_add(Routine::Kind kind, Order order, int to, int second, Operand third);
  // The arguments are in registers 0 and 1, and the result in 0. No other keeps its value.
  void call(Routine::Call call);

  // The whole function.
  std::vector<std::uint8_t> finish();

 private:
  struct Opcode {
    int prefix, map, code;
    bool is_wide = false;        // VEX.W, which EVEX always has
    bool is_one_double = false;  // in memory
  };
  struct Address {
    int base, displacement;
  };

  void bytes(std::initializer_list<int> values);
  void number(std::uint64_t value, int size);
  void integer_instruction(int code, int to, Address address);
  void move_number(int to, std::uint64_t value);
  void address_bytes(int field, Address address, int scale);
  Address address_of(Place place);
  int window_bytes() const;
  void vector_instruction(Opcode opcode, int lanes, int first, int second, Operand third);

  static constexpr int kPointers = 9, kUnused = -3;

  const Target target_;
  const double* const constants_;
  std::vector<std::uint8_t> code_;
  std::vector<int> held_ = std::vector(kPointers, kUnused);  // the base in each pointer register
  int next_pointer_ = 0, windows_ = 0;
};

}  // namespace diffmpc::x86
