#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <span>
#include <utility>
#include <vector>

#include "memory/arena.h"

namespace qpair {

// Finds the few arenas that one call names over and over, and keeps them alive until the call ends.
class ArenaLookup {
 public:
  // Empty if there is no such arena.
  std::span<std::byte> Memory(int32_t id) {
    for (const auto& arena : found_) {
      if (std::cmp_equal(arena->id(), id)) return {arena->data(), arena->size()};
    }
    auto arena = Arena::Find(static_cast<uint32_t>(id));
    if (!arena) return {};
    found_.push_back(std::move(arena));
    return {found_.back()->data(), found_.back()->size()};
  }

 private:
  std::vector<std::shared_ptr<Arena>> found_;
};

}  // namespace qpair
