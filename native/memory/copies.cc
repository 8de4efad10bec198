#include "memory/copies.h"

#include <cstddef>
#include <cstring>

#include "memory/arena_lookup.h"

namespace qpair {
namespace {

// Empty if the range is not all within the arena.
std::span<std::byte> RangeIn(ArenaLookup& arenas, int32_t id, int32_t offset, int32_t length) {
  const std::span<std::byte> memory = arenas.Memory(id);
  if (offset < 0 || length < 0 || static_cast<size_t>(offset) + static_cast<size_t>(length) > memory.size()) return {};
  return memory.subspan(offset, length);
}

bool RunCopy(ArenaLookup& arenas, ArenaCopy copy) {
  const std::span<std::byte> to = RangeIn(arenas, copy.to, copy.to_offset, copy.length);
  if (to.empty()) return copy.length == 0;
  if (copy.from == ArenaCopy::kZeroes) {
    std::memset(to.data(), 0, to.size());
    return true;
  }
  const std::span<std::byte> from = RangeIn(arenas, copy.from, copy.from_offset, copy.length);
  if (!from.empty()) std::memmove(to.data(), from.data(), to.size());
  return !from.empty();
}

}  // namespace

bool RunCopies(std::span<ArenaCopy> copies) {
  ArenaLookup arenas;
  bool all_made = true;
  for (ArenaCopy& copy : copies) {
    if (RunCopy(arenas, copy)) continue;
    copy.length = ArenaCopy::kFailed;
    all_made = false;
  }
  return all_made;
}

}  // namespace qpair
