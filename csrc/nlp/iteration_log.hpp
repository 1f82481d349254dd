#pragma once

#include <array>
#include <cstring>
#include <span>

#include "nlp/fault.hpp"

namespace diffmpc {

// Writes lines into a caller's buffer, while there is room.
class IterationLog {
 public:
  // Lines that stay unused are NaN.
  void open(std::span<char> buffer) {
    room_ = buffer;
    if (!buffer.empty()) std::memset(buffer.data(), 0xFF, buffer.size());
  }

  bool is_open() const { return !room_.empty(); }

  // A negative iteration number marks such a line.
  void write(Fault fault) {
    write(
        {-1, double(fault.source), double(fault.row), double(fault.stage), double(fault.is_jump)});
  }

  void write(const std::array<double, kLogColumns>& line) {
    if (room_.size() < sizeof line) return;
    std::memcpy(room_.data(), line.data(), sizeof line);
    room_ = room_.subspan(sizeof line);
  }

 private:
  std::span<char> room_;
};

}  // namespace diffmpc
