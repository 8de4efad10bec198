#include "uring/buffer_table.h"

#include <linux/capability.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/uio.h>

namespace qpair::uring {
namespace {

constexpr uint32_t kTableEntries = 512;
constexpr size_t kSmallestArenaBytes = size_t{2} << 20;
// Pinning faults in the whole arena, on a thread that may be an event loop.
constexpr size_t kLargestArenaBytes = size_t{32} << 20;

std::atomic<uint64_t> registered_bytes{0};

// Whether the process has CAP_IPC_LOCK, which lifts RLIMIT_MEMLOCK. The user id cannot tell, because root in a
// container usually lacks that capability.
bool MayLockAnyAmount() {
  __user_cap_header_struct header{_LINUX_CAPABILITY_VERSION_3, 0};
  std::array<__user_cap_data_struct, _LINUX_CAPABILITY_U32S_3> sets{};
  return syscall(SYS_capget, &header, sets.data()) == 0 && (sets[0].effective & (1U << CAP_IPC_LOCK)) != 0;
}

// Half of the limit is left for the rings themselves, which newer kernels also charge to it.
uint64_t BudgetBytes() {
  if (MayLockAnyAmount()) return UINT64_MAX;
  rlimit limit{};
  getrlimit(RLIMIT_MEMLOCK, &limit);
  return limit.rlim_cur / 2;
}

}  // namespace

BufferTable::~BufferTable() {
  // A closed ring is torn down some time later. This gives its locked memory back at once.
  for (uint32_t id = 0; id < sizes_.size(); id++) Remove(id);
}

bool BufferTable::IsAffordable() { return BudgetBytes() >= kSmallestArenaBytes; }

void BufferTable::Remove(uint32_t id) {
  if (id >= sizes_.size()) return;
  const uint32_t size = std::exchange(sizes_[id], kUntried);
  if (size == kUntried || size == kRefused) return;
  Update(id, nullptr, 0);
  registered_bytes -= size;
}

void BufferTable::Add(uint32_t id) {
  if (id >= sizes_.size()) sizes_.resize(id + 1, kUntried);
  sizes_[id] = kRefused;
  const auto arena = Arena::Find(id);
  if (!arena || id >= kTableEntries || arena->size() > kLargestArenaBytes) return;
  const size_t size = arena->size();
  if (registered_bytes.fetch_add(size) + size <= BudgetBytes() && MakeTable() && Update(id, arena->data(), size)) {
    sizes_[id] = static_cast<uint32_t>(size);
  } else {
    registered_bytes -= size;
  }
}

bool BufferTable::MakeTable() {
  if (has_table_) return true;
  const ResourceTable table{kTableEntries, kResourceSparse, 0, 0, 0};
  has_table_ = ring_.Register(kRegisterBuffers2, &table, sizeof(table)) == 0;
  return has_table_;
}

bool BufferTable::Update(uint32_t id, void* data, size_t size) {
  const iovec buffer{data, size};
  const ResourceUpdate update{id, 0, reinterpret_cast<uintptr_t>(&buffer), 0, 1, 0};
  return ring_.Register(kRegisterBuffersUpdate, &update, sizeof(update)) == 0;
}

}  // namespace qpair::uring
