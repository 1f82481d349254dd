// Reads the notation in which a tape of scalars uses whole arrays.
//
// An array w is one symbol, and `axis == i` stands for the unit vector i along an axis:
//
//   w * (entry == i)                                   the entry i of w
//   (row == i) * (w * sum of (column == j) * x_j)      the entry i of the product w x
//   w < q,  w <= q                                     how many entries of a sorted w are below q
//
// The first two are linear in each factor, so CasADi's derivatives of them are in the notation too.
// They are the same with a seed for w, products with the transpose, and for the gradient in w a sum
// of multiples of `entry == i`, or of outer products. translation/whole.py writes it.
#pragma once

#include "model/tape.hpp"

namespace diffmpc {

// The tape with the operations from Op::kLookUp on in place of the notation. Its operands must have
// been checked. Throws std::invalid_argument if it has a product that means nothing.
Tape read_array_notation(const Tape& tape, const Signature& signature);

}  // namespace diffmpc
