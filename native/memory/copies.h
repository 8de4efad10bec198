#pragma once

#include <cstdint>
#include <span>

namespace qpair {

// One entry of `copyBetweenArenas` in lib/base/arena.ts.
struct ArenaCopy {
  static constexpr int32_t kZeroes = -1;
  static constexpr int32_t kFailed = -1;

  int32_t to;
  int32_t to_offset;
  int32_t from;
  int32_t from_offset;
  int32_t length;
};
static_assert(sizeof(ArenaCopy) == 20);

// Makes the copies in order. Returns false if any was out of bounds, and then has the length kFailed.
bool RunCopies(std::span<ArenaCopy> copies);

}  // namespace qpair
