#pragma once

#include <cstdint>

// Code that treats the operations differently asks one of the questions below, or has a switch with no default. With
// this, a new operation then fails to compile in every build, wherever it needs a decision.
#pragma GCC diagnostic error "-Wswitch"

namespace qpair {

// The numbers mirror lib/base/operations.ts.
enum class Op : uint32_t { kRead, kWrite, kFlush, kTrim, kWriteZeroes };

// Whether a number from JavaScript names an operation.
constexpr bool IsOp(uint32_t number) {
  switch (static_cast<Op>(number)) {
    case Op::kRead:
    case Op::kWrite:
    case Op::kFlush:
    case Op::kTrim:
    case Op::kWriteZeroes:
      return true;
  }
  return false;
}

// Whether an operation moves data to or from a buffer.
constexpr bool MovesData(Op op) {
  switch (op) {
    case Op::kRead:
    case Op::kWrite:
      return true;
    case Op::kFlush:
    case Op::kTrim:
    case Op::kWriteZeroes:
      break;
  }
  return false;
}

// Whether an operation has a position and a length. If it has, its result is the number of bytes that it covered.
constexpr bool HasRange(Op op) {
  switch (op) {
    case Op::kRead:
    case Op::kWrite:
    case Op::kTrim:
    case Op::kWriteZeroes:
      return true;
    case Op::kFlush:
      break;
  }
  return false;
}

}  // namespace qpair
