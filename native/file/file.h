#pragma once

#include <sys/stat.h>
#include <sys/uio.h>

#include <array>
#include <atomic>
#include <cstdint>
#include <mutex>
#include <optional>

#include "file/open.h"
#include "queue/queue.h"

namespace qpair {

// The position by which preadv2, pwritev2 and io_uring mean a descriptor's current one.
constexpr uint64_t kCursor = UINT64_MAX;

// What a benchmark's job asks of every request on a file. See `KernelTuning` in lib/backends/tuning.ts.
struct FileTuning {
  bool flushes_metadata = false;
  bool writes_metadata = false;
  // Whether an urgent request keeps its thread's I/O priority, as the others do.
  bool keeps_priority = false;
};

// An open file, block device or NVMe namespace, and the blocking system calls that carry out requests on it.
// Any thread may call it.
class File {
 public:
  explicit File(OpenedFile opened) : descriptor_(std::move(opened.descriptor)), facts_(opened.facts) {}

  // These two return what the request table holds as a result.
  int32_t Perform(const Request& request);
  // Gives -EAGAIN or a short count for what is not in the page cache, and -EOPNOTSUPP if the file system cannot tell.
  int32_t ReadCached(const Request& request) const;

  // Whether a read that was told not to wait may be believed. Linux 5.9 and 5.10 can give 0 for what is not cached.
  bool IsCredible(const Request& request, int32_t result) const;

  // The age of the later of its times of change and of modification, which are the two that relatime looks at. It gives
  // nothing except on ext4, which answers without sleeping.
  std::optional<int64_t> NsSinceChange() const;

  // Throws as Descriptor::Close() does. No request may be in flight.
  void Close(bool unlock);

  int fd() const { return descriptor_.get(); }
  const FileFacts& facts() const { return facts_; }
  bool is_block_device() const { return S_ISBLK(facts_.mode); }

  // Whether a flush is an fsync, and not an fdatasync.
  bool FlushesMetadata(const Request& request) const { return request.Has(kWithMetadata) || tuning.flushes_metadata; }
  // The flag of pwritev2 that makes a write durable.
  uint32_t DurableFlag() const { return tuning.writes_metadata ? RWF_SYNC : RWF_DSYNC; }

  // By a request's mark, its flags for preadv2 and pwritev2. These two may be set only while no request is in flight.
  std::array<uint32_t, kMarks> rw_flags{};
  FileTuning tuning;
  // What the pool's threads have spent on it.
  std::atomic<uint64_t> pool_cpu_ns{0};
  std::atomic<uint64_t> pool_requests{0};

 private:
  uint32_t FlagsOf(const Request& request) const { return request.mark < kMarks ? rw_flags[request.mark] : 0; }
  uint32_t WriteFlagsOf(const Request& request) const {
    return FlagsOf(request) | (request.Has(kDurable) ? DurableFlag() : 0);
  }
  ssize_t WriteThroughCache(const Request& request);
  ssize_t ClearRange(const Request& request, unsigned long device_call, int file_mode) const;

  Descriptor descriptor_;
  const FileFacts facts_;
  std::mutex cached_mutex_;
  // The same file without O_DIRECT, from the first write that is flagged kCached.
  Descriptor cached_;
};

}  // namespace qpair
