#pragma once

#include <optional>

#include "queue/queue.h"
#include "system/descriptor.h"
#include "threads/pool.h"

namespace qpair {

// A file or a block device, served by the thread pool. UringQueue builds on it, for what a ring cannot do.
class ThreadQueue : public Queue {
 public:
  ThreadQueue(int fd, bool block_device, uint32_t depth);

  // Gives the queue the same file, opened without O_DIRECT, for the writes that are flagged kCached.
  // It must be called before the first such write.
  void SetCachedFile(int fd, bool has_barrier);

 protected:
  void Stage(const Request& request) override;
  void Exchange(const Wait& wait) override;
  int PrepareSleep(const Wait& wait) override;
  void AddCounters(Counters& counters) const override;

  // Sends what is staged, and completes what has finished.
  virtual void Look();
  virtual void Sleep(const Wait& wait);

  int fd() const { return file_.get(); }
  int event() const { return event_.get(); }
  uint32_t in_pool() const { return pool_ ? pool_->in_flight() : 0; }

 private:
  Descriptor file_;
  CachedFile cached_file_;
  Descriptor event_;
  bool block_device_;
  std::optional<PoolClient> pool_;
};

}  // namespace qpair
