#pragma once

#include <atomic>
#include <cstdint>
#include <mutex>
#include <vector>

#include "queue/queue.h"
#include "threads/job.h"

namespace qpair {

class Pool;

// One queue's share of the process's thread pool, which serves requests with blocking system calls.
// Only the queue's thread calls it, and destroys it only once every request is reaped.
class PoolClient {
 public:
  struct Done {
    uint32_t slot;
    int32_t result;
  };

  // `event` is an eventfd that outlives this object.
  explicit PoolClient(int event);

  // `file` must stay open until the request is reaped.
  void Stage(const Request& request, File& file, uint64_t drive);
  // `call` must live until the request is reaped.
  void Stage(const Request& request, FileCall& call);
  void Send();
  // The requests that have finished since the last call. The list is valid until the next.
  const std::vector<Done>& Reap();
  // Has the eventfd signalled when `wait` is satisfied. Returns false if it already is.
  bool Arm(const Wait& wait);

  uint32_t in_flight() const { return in_flight_; }

  // For the pool's threads.
  void Finish(const Request& request, int32_t result);

 private:
  void Add(const PoolJob& job);
  bool Satisfied() const;

  const int event_;
  Pool& pool_;
  uint32_t in_flight_ = 0;
  uint32_t loud_in_flight_ = 0;
  PoolJobs staged_;
  std::vector<Done> reaped_;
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
