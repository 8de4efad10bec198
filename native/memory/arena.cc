#include "memory/arena.h"

#include <algorithm>
#include <mutex>
#include <vector>

#include "system/error.h"

namespace qpair {
namespace {

struct Registry {
  std::mutex mutex;
  std::vector<std::weak_ptr<Arena>> arenas;
};

// Never destroyed: other threads may still use it while the process exits.
Registry& TheRegistry() {
  static auto* registry = new Registry;
  return *registry;
}

std::atomic<uint64_t> retirements{0};

}  // namespace

std::shared_ptr<Arena> Arena::Create(size_t size_bytes) {
  if (size_bytes == 0 || size_bytes > kMaxSizeBytes) Fail(EINVAL, "the size of an arena");
  std::shared_ptr<Arena> arena(new Arena(size_bytes));
  Registry& registry = TheRegistry();
  const std::lock_guard lock(registry.mutex);
  auto& arenas = registry.arenas;
  const auto unused = std::find_if(arenas.begin(), arenas.end(), [](const auto& entry) { return entry.expired(); });
  arena->id_ = static_cast<uint32_t>(unused - arenas.begin());
  if (arena->id_ == kMaxCount) Fail(ENOMEM, "too many arenas");
  if (unused == arenas.end()) arenas.emplace_back();
  arenas[arena->id_] = arena;
  return arena;
}

std::shared_ptr<Arena> Arena::Find(uint32_t id) {
  Registry& registry = TheRegistry();
  const std::lock_guard lock(registry.mutex);
  auto arena = id < registry.arenas.size() ? registry.arenas[id].lock() : nullptr;
  return arena && !arena->retired() ? arena : nullptr;
}

bool Arena::Discard(const std::shared_ptr<Arena>& arena, size_t offset, size_t length) {
  if (!arena->Contains(offset, length)) Fail(EFAULT, "outside the arena");
  // The lock keeps another thread's queue from finding the arena, and pinning it, meanwhile.
  const std::lock_guard lock(TheRegistry().mutex);
  if (arena.use_count() > 1) return false;
  arena->range_.Discard(offset, length);
  return true;
}

uint64_t Arena::Retirements() { return retirements.load(std::memory_order_acquire); }

void Arena::Retire() {
  if (!retired_.exchange(true)) retirements.fetch_add(1, std::memory_order_release);
}

}  // namespace qpair
