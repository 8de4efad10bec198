#pragma once

#include <atomic>
#include <cstdint>
#include <mutex>
#include <vector>

#include "queue/queue.h"
#include "system/descriptor.h"

namespace qpair {

// A file that is open for direct I/O, opened again without it for the writes that are flagged kCached.
struct CachedFile {
  Descriptor descriptor;
  // Whether its file system waits for all of the file's direct I/O in fallocate, as ext4 and XFS do.
  bool has_barrier = false;
};

// One queue's share of the process's thread pool, which serves requests with blocking system calls.
// Only the queue's thread calls it, and destroys it only once every request is reaped.
class PoolClient {
 public:
  struct Done {
    uint32_t slot;
    int32_t result;
  };

  // `fd` is a file or a block device. `event` is an eventfd. They and `cached_file` outlive this object.
  PoolClient(int fd, const CachedFile& cached_file, bool block_device, int event, uint32_t depth);

  void Stage(const Request& request);
  void Send();
  // The requests that have finished since the last call. The list is valid until the next.
  const std::vector<Done>& Reap();
  // Has the eventfd signalled when `wait` is satisfied. Returns false if it already is.
  bool Arm(const Wait& wait);

  uint32_t in_flight() const { return in_flight_; }
  uint64_t cpu_ns() const { return cpu_ns_.load(std::memory_order_relaxed); }
  uint64_t system_calls() const { return system_calls_.load(std::memory_order_relaxed); }

  // For the pool's threads: performs a request, and charges the thread's CPU time since `charged_ns`.
  void Serve(const Request& request, int64_t& charged_ns);

 private:
  int32_t Perform(const Request& request) const;
  void Finish(const Request& request, int32_t result);
  bool Satisfied() const;

  const int fd_;
  const CachedFile& cached_file_;
  const bool block_device_;
  const int event_;
  uint32_t in_flight_ = 0;
  uint32_t loud_in_flight_ = 0;
  std::vector<Request> staged_;
  std::vector<Done> reaped_;
  std::atomic<uint64_t> cpu_ns_{0};
  std::atomic<uint64_t> system_calls_{0};
  // Lets a spinning owner look without the lock.
  std::atomic<bool> any_done_{false};

  std::mutex mutex_;
  std::vector<Done> done_;
  uint32_t loud_done_ = 0;
  bool armed_ = false;
  uint32_t wanted_loud_ = 0;
  uint32_t wanted_count_ = 0;
};

}  // namespace qpair
