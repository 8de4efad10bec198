#include "threads/pool.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <pthread.h>
#include <sys/eventfd.h>
#include <sys/ioctl.h>
#include <sys/uio.h>
#include <unistd.h>

#include <array>
#include <chrono>
#include <condition_variable>
#include <csignal>
#include <deque>
#include <span>

namespace qpair {
namespace {

constexpr size_t kMaxThreads = 128;
constexpr size_t kStackBytes = size_t{256} << 10;
constexpr std::chrono::seconds kIdleLife{10};

// Starts threads as the depth calls for them, and lets idle ones end.
class Pool {
 public:
  // Never destroyed: its threads may still run while the process exits.
  static Pool& Get() {
    static auto* pool = new Pool;
    return *pool;
  }

  // Returns false if there is no thread, and none can be started.
  bool Push(PoolClient* client, std::span<const Request> requests) {
    std::unique_lock lock(mutex_);
    // Starting one thread is enough, as each starts the next: the caller may be an event loop.
    if (jobs_.size() + requests.size() > idle_) Grow();
    if (threads_ == 0) return false;
    for (const Request& request : requests) jobs_.push_back({client, request});
    lock.unlock();
    work_.notify_one();
    return true;
  }

 private:
  struct Job {
    PoolClient* client;
    Request request;
  };

  void Grow() {
    if (threads_ == kMaxThreads) return;
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, kStackBytes);
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    pthread_t thread{};
    const auto run = [](void* pool) -> void* {
      static_cast<Pool*>(pool)->Run();
      return nullptr;
    };
    if (pthread_create(&thread, &attributes, run, this) == 0) {
      threads_++;
      idle_++;
    }
    pthread_attr_destroy(&attributes);
  }

  void Run() {
    sigset_t signals;
    sigfillset(&signals);
    pthread_sigmask(SIG_BLOCK, &signals, nullptr);
    pthread_setname_np(pthread_self(), "qpair-io");
    int64_t charged_ns = 0;
    std::unique_lock lock(mutex_);
    while (work_.wait_for(lock, kIdleLife, [this] { return !jobs_.empty(); })) {
      const Job job = jobs_.front();
      jobs_.pop_front();
      idle_--;
      const bool more = !jobs_.empty();
      if (more && idle_ == 0) Grow();
      lock.unlock();
      if (more) work_.notify_one();
      job.client->Serve(job.request, charged_ns);
      lock.lock();
      idle_++;
    }
    idle_--;
    threads_--;
  }

  std::mutex mutex_;
  std::condition_variable work_;
  std::deque<Job> jobs_;
  size_t threads_ = 0;
  size_t idle_ = 0;
};

// The kernel refuses BLKDISCARD with EBUSY while the page cache has a dirty page in its range, so this starts
// write-back and tries again. It does not wait in sync_file_range(), because that wait would consume a write-back error
// that the next flush must report. The retried discard itself waits for the write-back.
int Discard(int fd, const Request& request) {
  constexpr int kMaxTries = 64;
  std::array<uint64_t, 2> range{request.position, request.length};
  for (int tries = 1;; tries++) {
    const int result = ioctl(fd, BLKDISCARD, range.data());
    if (result == 0 || errno != EBUSY || tries == kMaxTries) return result;
    sync_file_range(fd, static_cast<off_t>(request.position), request.length, SYNC_FILE_RANGE_WRITE);
  }
}

// Returns the descriptor for a write through the page cache, after waiting for the file's direct I/O in flight. A
// reader may have cached a large folio that spans both this write and a direct write by another thread or process. If
// that folio were dirtied now, the kernel could not invalidate it when the direct write ends, and would keep stale
// bytes. fallocate() is called only because it waits for direct I/O, so its result is ignored.
int PrepareCached(const CachedFile& file, const Request& request) {
  const int fd = file.descriptor.get();
  if (file.has_barrier) fallocate(fd, FALLOC_FL_KEEP_SIZE, static_cast<off_t>(request.position), request.length);
  return fd;
}

bool IsLoud(const Request& request) { return (request.flags & kQuiet) == 0; }

}  // namespace

PoolClient::PoolClient(int fd, const CachedFile& cached_file, bool block_device, int event, uint32_t depth)
    : fd_(fd), cached_file_(cached_file), block_device_(block_device), event_(event) {
  staged_.reserve(depth);
  reaped_.reserve(depth);
  done_.reserve(depth);
}

void PoolClient::Stage(const Request& request) {
  staged_.push_back(request);
  in_flight_++;
  if (IsLoud(request)) loud_in_flight_++;
}

void PoolClient::Send() {
  if (staged_.empty()) return;
  if (!Pool::Get().Push(this, staged_)) {
    for (const Request& request : staged_) Finish(request, -EAGAIN);
  }
  staged_.clear();
}

const std::vector<PoolClient::Done>& PoolClient::Reap() {
  reaped_.clear();
  if (!any_done_.load(std::memory_order_acquire)) return reaped_;
  const std::lock_guard lock(mutex_);
  reaped_.swap(done_);
  in_flight_ -= static_cast<uint32_t>(reaped_.size());
  loud_in_flight_ -= loud_done_;
  loud_done_ = 0;
  armed_ = false;
  any_done_.store(false, std::memory_order_relaxed);
  return reaped_;
}

bool PoolClient::Arm(const Wait& wait) {
  const std::lock_guard lock(mutex_);
  wanted_loud_ = std::min(wait.loud, loud_in_flight_);
  wanted_count_ = std::min(wait.count, in_flight_);
  if (wanted_loud_ == 0 && wanted_count_ == 0 && wait.until_ns == kNever) wanted_count_ = 1;
  armed_ = !Satisfied();
  return armed_;
}

void PoolClient::Serve(const Request& request, int64_t& charged_ns) {
  const int32_t result = Perform(request);
  const int64_t used_ns = ReadClockNs(CLOCK_THREAD_CPUTIME_ID);
  cpu_ns_.fetch_add(static_cast<uint64_t>(used_ns - charged_ns), std::memory_order_relaxed);
  system_calls_.fetch_add(1, std::memory_order_relaxed);
  charged_ns = used_ns;
  Finish(request, result);
}

int32_t PoolClient::Perform(const Request& request) const {
  const iovec data{request.data, request.length};
  const auto position = static_cast<off_t>(request.position);
  const auto flags = static_cast<int>(request.rw_flags);
  ssize_t result = 0;
  switch (request.op) {
    case Op::kRead:
      result = preadv2(fd_, &data, 1, position, flags);
      break;
    case Op::kWrite:
      result = pwritev2((request.flags & kCached) != 0 ? PrepareCached(cached_file_, request) : fd_, &data, 1, position,
                        flags | ((request.flags & kDurable) != 0 ? RWF_DSYNC : 0));
      break;
    case Op::kFlush:
      result = fdatasync(fd_);
      break;
    case Op::kTrim:
      result = block_device_ ? Discard(fd_, request)
                             : fallocate(fd_, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, position, request.length);
      if (result == 0) result = request.length;
      break;
  }
  return result < 0 ? -errno : static_cast<int32_t>(result);
}

// The owner may destroy this object as soon as the lock is let go, so the signal is sent under it.
void PoolClient::Finish(const Request& request, int32_t result) {
  const std::lock_guard lock(mutex_);
  done_.push_back({request.slot, result});
  if (IsLoud(request)) loud_done_++;
  any_done_.store(true, std::memory_order_release);
  if (armed_ && Satisfied()) {
    armed_ = false;
    eventfd_write(event_, 1);
  }
}

bool PoolClient::Satisfied() const {
  return (wanted_loud_ > 0 && loud_done_ >= wanted_loud_) || (wanted_count_ > 0 && done_.size() >= wanted_count_);
}

}  // namespace qpair
