// The encodings are those of Intel's Software Developer's Manual, volume 2, chapter 2.
//
// Such code is run once from start to end, so its speed is that of fetching it, and bytes count.
// Four registers point into windows of the frame, within which an address takes one byte.
#include "codegen/x86.hpp"

#include <algorithm>
#include <utility>

namespace diffmpc::x86 {
namespace {

using Kind = Routine::Kind;
using enum Routine::Kind;

enum Register { kRax, kRcx, kRdx, kRbx, kRsp, kRbp, kRsi, kRdi, kR8, kR9, kR10, kR11, kR12 };
constexpr int kPointerRegisters[] = {kRax, kRcx, kRdx, kRsi, kRdi, kR8, kR9, kR10, kR11};
// These keep their values across a call.
constexpr int kBases = kRbx, kWindowRegisters[] = {kRbp, kR12 + 1, kR12 + 2, kR12 + 3};

enum Prefix { k66 = 1, kF3, kF2 };
enum Map { k0F = 1, k0F38, k0F3A };
constexpr int kMove = 0x8B, kLoadAddress = 0x8D, kMaskRegister = 1;

bool has_scalar_form(Kind kind) {
  return kind != kAnd && kind != kAndNot && kind != kOr && kind != kSqrt && kind != kRound;
}

int code_of(Kind kind) {
  // clang-format off
  switch (kind) {
    case kRound: return 0x09;
    case kSqrt: return 0x51;
    case kAnd: return 0x54;
    case kAndNot: return 0x55;
    case kOr: return 0x56;
    case kAdd: return 0x58;
    case kMul: return 0x59;
    case kSub: return 0x5C;
    case kMin: return 0x5D;
    case kDiv: return 0x5E;
    case kMax: return 0x5F;
    case kProductPlus: return 0x98;
    case kProductMinus: return 0x9A;
    case kMinusProduct: return 0x9C;
    default: return 0xC2;  // kCompare
  }
  // clang-format on
}

int bit(int value, int index) { return value >> index & 1; }
int inverse_bit(int value, int index) { return 1 - bit(value, index); }

}  // namespace

void Assembler::bytes(std::initializer_list<int> values) {
  for (const int value : values) code_.push_back(std::uint8_t(value));
}

void Assembler::number(std::uint64_t value, int size) {
  for (int k = 0; k < size; ++k) code_.push_back(std::uint8_t(value >> 8 * k));
}

// No base is rsp or r12, which would need a further byte.
void Assembler::address_bytes(int field, Address address, int scale) {
  const int steps = address.displacement / scale;
  const bool is_short = address.displacement % scale == 0 && steps >= -128 && steps < 128;
  bytes({(is_short ? 0x40 : 0x80) | (field & 7) << 3 | (address.base & 7)});
  number(is_short ? steps : address.displacement, is_short ? 1 : 4);
}

void Assembler::integer_instruction(int code, int to, Address address) {
  bytes({0x48 | bit(to, 3) << 2 | bit(address.base, 3), code});
  address_bytes(to, address, 1);
}

void Assembler::move_number(int to, std::uint64_t value) {
  bytes({0x48 | bit(to, 3), 0xB8 | (to & 7)});
  number(value, 8);
}

int Assembler::window_bytes() const { return target_.has_avx512 ? 256 * 8 * target_.lanes : 256; }

Assembler::Address Assembler::address_of(Place place) {
  const int distance = 8 * place.offset;
  if (place.base == Operand::kFrame) {
    const int window = std::min(distance / window_bytes(), int(std::size(kWindowRegisters)) - 1);
    windows_ = std::max(windows_, window + 1);
    return {kWindowRegisters[window], distance - window * window_bytes() - window_bytes() / 2};
  }
  int index = int(std::ranges::find(held_, place.base) - held_.begin());
  if (index == kPointers) {
    index = next_pointer_++ % kPointers;
    held_[index] = place.base;
    if (place.base == Operand::kConstants) {
      move_number(kPointerRegisters[index], std::uintptr_t(constants_));
    } else {
      integer_instruction(kMove, kPointerRegisters[index], {kBases, 8 * place.base});
    }
  }
  return {kPointerRegisters[index], distance};
}

// `second` is 0 where an instruction has none.
void Assembler::vector_instruction(Opcode opcode, int lanes, int first, int second, Operand third) {
  const bool in_memory = third.vector < 0;
  const Address address = in_memory ? address_of(third.place) : Address{};
  const int last = in_memory ? address.base : third.vector, length = lanes / 4;
  const int extensions = inverse_bit(first, 3) << 7 | inverse_bit(last, 4) << 6 |
                         inverse_bit(last, 3) << 5 | opcode.map;
  const int selectors = (~second & 15) << 3 | opcode.prefix;
  int scale = 1;
  if (target_.has_avx512) {
    const bool is_broadcast = in_memory && third.place.is_scalar && !opcode.is_one_double;
    bytes({0x62, extensions | inverse_bit(first, 4) << 4, 0x84 | selectors,
           length << 5 | is_broadcast << 4 | inverse_bit(second, 4) << 3});
    scale = is_broadcast || opcode.is_one_double ? 8 : 8 * lanes;
  } else if (opcode.map == k0F && last < 8) {
    bytes({0xC5, inverse_bit(first, 3) << 7 | length << 2 | selectors});
  } else {
    bytes({0xC4, extensions, opcode.is_wide << 7 | length << 2 | selectors});
  }
  bytes({opcode.code});
  if (in_memory) return address_bytes(first, address, scale);
  bytes({0xC0 | (first & 7) << 3 | (last & 7)});
}

bool Assembler::can_read(Kind kind, Place place) const {
  return target_.lanes == 1 ? has_scalar_form(kind) : target_.has_avx512 || !place.is_scalar;
}

void Assembler::move(int to, Operand from) {
  if (from.vector == to) return;
  const Opcode opcode = from.vector >= 0       ? Opcode{k66, k0F, 0x28}
                        : target_.lanes == 1   ? Opcode{kF2, k0F, 0x10, false, true}
                        : from.place.is_scalar ? Opcode{k66, k0F38, 0x19, false, true}
                                               : Opcode{k66, k0F, 0x10};
  vector_instruction(opcode, target_.lanes, to, 0, from);
}

void Assembler::store(Place to, int from) {
  const bool is_scalar = to.is_scalar || target_.lanes == 1;
  vector_instruction({is_scalar ? kF2 : k66, k0F, 0x11, false, is_scalar},
                     is_scalar ? 1 : target_.lanes, from, 0, {.place = to});
}

void Assembler::compute(Kind kind, int detail, int to, int first, Operand last) {
  const bool is_scalar = target_.lanes == 1 && has_scalar_form(kind);
  const bool by_mask = kind == kCompare && target_.has_avx512;
  const Opcode opcode{is_scalar ? kF2 : k66, kind == kRound ? k0F3A : k0F, code_of(kind), false,
                      is_scalar};
  vector_instruction(opcode, target_.lanes, by_mask ? kMaskRegister : to,
                     kind == kSqrt || kind == kRound ? 0 : first, last);
  if (kind == kCompare || kind == kRound) bytes({detail});
  if (by_mask) vector_instruction({kF3, k0F38, 0x38}, target_.lanes, to, 0, {kMaskRegister});
}

void Assembler::multiply_add(Kind kind, Order order, int to, int second, Operand third) {
  const bool is_scalar = target_.lanes == 1;
  vector_instruction({k66, k0F38, code_of(kind) + int(order) + is_scalar, true, is_scalar},
                     target_.lanes, to, second, third);
}

void Assembler::call(Routine::Call call) {
  integer_instruction(kLoadAddress, kRdi, {kBases, 0});
  move_number(kRsi, call.argument);
  move_number(kRax, std::uintptr_t(call.function));
  bytes({0xFF, 0xD0});  // call rax
  std::ranges::fill(held_, kUnused);
}

std::vector<std::uint8_t> Assembler::finish() {
  // An odd number of pushes aligns the stack for calls.
  std::vector<int> saved{kBases};
  saved.insert(saved.end(), kWindowRegisters, kWindowRegisters + (windows_ + 1) / 2 * 2);
  auto stack = [&](int code, int index) {
    if (index >= 8) bytes({0x41});
    bytes({code | (index & 7)});
  };
  constexpr int kPush = 0x50, kPop = 0x58;
  std::for_each(saved.rbegin(), saved.rend(), [&](int index) { stack(kPop, index); });
  bytes({0xC3});  // ret

  const std::vector<std::uint8_t> body = std::exchange(code_, {});
  bytes({0xF3, 0x0F, 0x1E, 0xFA});  // endbr64
  for (const int index : saved) stack(kPush, index);
  integer_instruction(kLoadAddress, kBases, {kRdi, 0});
  for (int window = 0; window < windows_; ++window) {
    integer_instruction(kLoadAddress, kWindowRegisters[window],
                        {kRsi, window * window_bytes() + window_bytes() / 2});
  }
  code_.insert(code_.end(), body.begin(), body.end());
  return std::move(code_);
}

}  // namespace diffmpc::x86
