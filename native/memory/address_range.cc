#include "memory/address_range.h"

#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <bit>
#include <cstdint>
#include <cstring>
#include <map>
#include <mutex>
#include <utility>

#include "system/error.h"

namespace qpair {
namespace {

constexpr int kHugePageShift = 21;
constexpr size_t kHugePageBytes = size_t{1} << kHugePageShift;
// MADV_POPULATE_WRITE, which older headers lack.
constexpr int kPopulateForWriting = 23;

// The ranges that have no owner, by their size and by whether they are on reserved huge pages.
class Spares {
 public:
  // Never destroyed: other threads may still use it while the process exits.
  static Spares& Get() {
    static auto* spares = new Spares;
    return *spares;
  }

  void Put(size_t size, bool reserved, std::byte* data) {
    const std::lock_guard lock(mutex_);
    ranges_.emplace(std::pair(size, reserved), data);
  }

  // Null if there is none.
  std::byte* Take(size_t size, bool reserved) {
    const std::lock_guard lock(mutex_);
    const auto range = ranges_.extract({size, reserved});
    return range ? range.mapped() : nullptr;
  }

 private:
  std::mutex mutex_;
  std::multimap<std::pair<size_t, bool>, std::byte*> ranges_;
};

std::atomic<bool> use_reserved_huge_pages{false};

size_t PageBytes() { return static_cast<size_t>(sysconf(_SC_PAGESIZE)); }

// Returns null on failure, with errno set.
std::byte* Map(size_t size, int flags) {
  void* data = mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | flags, -1, 0);
  if (data == MAP_FAILED) return nullptr;
  // Spawning a child would copy every pinned page.
  madvise(data, size, MADV_DONTFORK);
  return static_cast<std::byte*>(data);
}

}  // namespace

AddressRange::AddressRange(size_t size_bytes) {
  if (!TakeReservedHugePages(size_bytes)) TakeOrdinaryPages(size_bytes);
}

AddressRange::~AddressRange() {
  Discard(0, size_);
  Spares::Get().Put(size_, reserved_, data_);
}

void AddressRange::UseReservedHugePages() { use_reserved_huge_pages = true; }

void AddressRange::Discard(size_t offset, size_t length) const {
  // Reserved huge pages stay, as a late touch of one that was given back could end in SIGBUS.
  if (reserved_) return;
  const size_t mask = PageBytes() - 1;
  const size_t start = (offset + mask) & ~mask;
  const size_t end = (offset + length) & ~mask;
  if (start < end) madvise(data_ + start, end - start, MADV_DONTNEED);
}

bool AddressRange::TakeReservedHugePages(size_t size_bytes) {
  if (!use_reserved_huge_pages || size_bytes % kHugePageBytes != 0) return false;
  data_ = Spares::Get().Take(size_bytes, true);
  if (data_ != nullptr) {
    std::memset(data_, 0, size_bytes);
  } else {
    data_ = Map(size_bytes, MAP_HUGETLB | (kHugePageShift << MAP_HUGE_SHIFT));
    if (data_ == nullptr) return false;
    // A cgroup's limit on huge pages shows only at the first touch, as SIGBUS. This call turns it into an error.
    if (madvise(data_, size_bytes, kPopulateForWriting) != 0) {
      munmap(data_, size_bytes);
      return false;
    }
  }
  size_ = size_bytes;
  reserved_ = true;
  return true;
}

void AddressRange::TakeOrdinaryPages(size_t size_bytes) {
  size_ = std::bit_ceil(std::max(size_bytes, PageBytes()));
  data_ = Spares::Get().Take(size_, false);
  if (data_ != nullptr) {
    // The range is zeroed again, because native code that kept a released buffer's address may have written to it
    // since. MADV_DONTNEED fails on pages that mlockall() has locked, so those are cleared by hand.
    if (madvise(data_, size_, MADV_DONTNEED) != 0) std::memset(data_, 0, size_bytes);
    return;
  }
  // On a huge page a transfer is one segment for the device, and pinning it is one step for the kernel.
  const size_t slack = size_ >= kHugePageBytes ? kHugePageBytes : 0;
  data_ = Map(size_ + slack, 0);
  if (data_ == nullptr) Fail(errno, "mmap");
  if (slack == 0) return;
  data_ += -reinterpret_cast<uintptr_t>(data_) & (kHugePageBytes - 1);
  madvise(data_, size_, MADV_HUGEPAGE);
}

}  // namespace qpair
