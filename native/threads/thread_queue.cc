#include "threads/thread_queue.h"

namespace qpair {

ThreadQueue::ThreadQueue(int fd, bool block_device, uint32_t depth)
    : Queue(depth), file_(Descriptor::Duplicate(fd)), event_(Descriptor::Event()), block_device_(block_device) {}

void ThreadQueue::SetCachedFile(int fd, bool has_barrier) {
  if (cached_file_.descriptor) Fail(EBUSY, "the queue already has a cached file");
  cached_file_ = {Descriptor::Duplicate(fd), has_barrier};
}

void ThreadQueue::Stage(const Request& request) {
  if (!pool_) pool_.emplace(fd(), cached_file_, block_device_, event(), depth());
  pool_->Stage(request);
}

void ThreadQueue::Exchange(const Wait& wait) {
  Look();
  if (completed() > 0) return;
  if (wait.mode == WaitMode::kPoll) {
    Spin(wait.until_ns, [this] { Look(); });
  } else if (wait.mode == WaitMode::kSleep && (wait.until_ns == kNever || wait.until_ns > NowNs())) {
    Sleep(wait);
    Look();
  }
}

int ThreadQueue::PrepareSleep(const Wait& wait) {
  ClearEvent(event());
  system_calls_++;
  return pool_ && pool_->in_flight() > 0 && !pool_->Arm(wait) ? kReady : event();
}

void ThreadQueue::AddCounters(Counters& counters) const {
  if (!pool_) return;
  counters["helperCpuNs"] = static_cast<double>(pool_->cpu_ns());
  counters["systemCalls"] += static_cast<double>(pool_->system_calls());
}

void ThreadQueue::Look() {
  if (!pool_ || pool_->in_flight() == 0) return;
  pool_->Send();
  for (const PoolClient::Done& done : pool_->Reap()) Complete(done.slot, done.result);
}

void ThreadQueue::Sleep(const Wait& wait) {
  pollfd readable{PrepareSleep(wait), POLLIN, 0};
  if (readable.fd == kReady) return;
  WaitReadable({&readable, 1}, wait.until_ns);
  wakeups_++;
  system_calls_++;
}

}  // namespace qpair
