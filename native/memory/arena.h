#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <memory>

#include "memory/address_range.h"

namespace qpair {

// Page-aligned, zeroed memory for I/O. Its owner, each JavaScript view of it and each queue that uses it hold a
// reference, so that no collection, transfer or exit of a worker can take it from under a device.
// Requests name it by an id that is the same on every thread. All of this class is thread-safe.
class Arena {
 public:
  static constexpr uint32_t kMaxCount = 4096;
  static constexpr size_t kMaxSizeBytes = size_t{1} << 30;

  static std::shared_ptr<Arena> Create(size_t size_bytes);
  // From now on, arenas come from the system's reserved huge pages while there are some.
  static void UseReservedHugePages() { AddressRange::UseReservedHugePages(); }
  // Null if there is no such arena, or if it is retired.
  static std::shared_ptr<Arena> Find(uint32_t id);
  // Gives back the pages of a part that is not in use. It refuses unless `arena` is the only reference: a queue may
  // have pinned the pages, and its device would go on using the old ones.
  static bool Discard(const std::shared_ptr<Arena>& arena, size_t offset, size_t length);
  // Rises with each Retire(), so that a queue learns of one from a single load.
  static uint64_t Retirements();

  // Tells those that hold a reference to drop it once their I/O is done.
  void Retire();
  bool retired() const { return retired_.load(std::memory_order_acquire); }

  uint32_t id() const { return id_; }
  std::byte* data() const { return range_.data(); }
  size_t size() const { return size_; }
  bool Contains(uint64_t offset, uint64_t length) const { return offset <= size_ && length <= size_ - offset; }

 private:
  explicit Arena(size_t size_bytes) : size_(size_bytes), range_(size_bytes) {}

  size_t size_;
  uint32_t id_ = 0;
  std::atomic<bool> retired_{false};
  AddressRange range_;
};

}  // namespace qpair
