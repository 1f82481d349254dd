// Chooses the instructions for a graph.
#pragma once

#include <span>

#include "model/graph.hpp"
#include "model/program.hpp"

namespace diffmpc {

// A body before it has an order and registers.
struct Selection {
  // If `is_value`, the index of the instruction whose result it reads.
  struct Operand {
    int number;
    bool is_value;
  };
  struct Instruction {
    Program::Form form;
    int first_operand, operand_count;
  };

  std::span<const Operand> operands_of(int index) const {
    return {operands.data() + instructions[index].first_operand,
            std::size_t(instructions[index].operand_count)};
  }

  std::vector<Instruction> instructions;
  std::vector<Operand> operands;
};

// `uniforms` has each uniform node's step of the program's prologue, to which this adds.
Selection select_instructions(const Graph& graph, std::span<const int> uses,
                              std::span<const int> uniforms, Program& program);

}  // namespace diffmpc
