#include "threads/pool.h"

#include <pthread.h>
#include <sys/eventfd.h>

#include <chrono>
#include <condition_variable>
#include <csignal>
#include <cstdlib>
#include <map>
#include <thread>

#include "system/priority.h"
#include "threads/gate.h"
#include "threads/write_batcher.h"

namespace qpair {
namespace {

// One slow file leaves threads for the others of its drive, and one slow drive leaves threads for other drives.
constexpr size_t kMaxThreadsPerFile = 128;
constexpr size_t kMaxThreadsPerDrive = 160;
constexpr size_t kMaxThreads = 4096;
constexpr size_t kStackBytes = size_t{256} << 10;
constexpr std::chrono::seconds kIdleLife{10};
constexpr std::chrono::seconds kExitPatience{1};

// Performs a job, and charges its file with the thread's CPU time since `charged_ns`.
void Serve(PoolJob& job, int64_t& charged_ns) {
  job.result = job.call != nullptr ? job.call->Perform() : job.file->Perform(job.request);
  const int64_t used_ns = ReadClockNs(CLOCK_THREAD_CPUTIME_ID);
  if (job.file != nullptr) {
    job.file->pool_cpu_ns.fetch_add(static_cast<uint64_t>(used_ns - charged_ns), std::memory_order_relaxed);
    job.file->pool_requests.fetch_add(1, std::memory_order_relaxed);
  }
  charged_ns = used_ns;
}

void Report(const PoolJobs& done) {
  for (const PoolJob& job : done) job.client->Finish(job.request, job.result);
}

bool IsLoud(const Request& request) { return !request.Has(kQuiet); }

}  // namespace

// Starts threads as the depth calls for them, and lets idle ones end.
//
// A thread inherits the priorities of the one that starts it, and may need a privilege to change them back. So queues
// share a pool only if their threads have the same priorities.
class Pool {
 public:
  // The pool for the calling thread. None is ever destroyed: its threads may still run while the process exits.
  static Pool& Get() {
    Registry& registry = GetRegistry();
    const std::lock_guard lock(registry.mutex);
    return registry.pools[ChangedPriorities()];
  }

  // Takes all of `jobs`, unless there is no thread and none can be started.
  void Push(PoolJobs& jobs) {
    std::unique_lock lock(mutex_);
    if (threads_ == 0) Grow();
    if (threads_ == 0) return;
    const size_t wanted_before = ThreadsWanted();
    PoolJobs passed;
    while (!jobs.empty()) EnterLine(jobs, passed);
    EnterFiles(passed);
    // Starting one thread is enough, as each starts the next: the caller may be an event loop.
    if (ThreadsWanted() > idle_) Grow();
    if (ThreadsWanted() == wanted_before) return;
    UnlockAndWake(lock);
  }

 private:
  using Alarm = std::shared_ptr<std::condition_variable>;

  struct Registry {
    std::mutex mutex;
    std::map<std::optional<Priorities>, Pool> pools;
  };

  static Registry& GetRegistry() {
    static auto* registry = new Registry;
    return *registry;
  }

  static void FinishAllLines() {
    Registry& registry = GetRegistry();
    const std::lock_guard lock(registry.mutex);
    for (auto& [priorities, pool] : registry.pools) pool.FinishLines();
  }

  // The calls of one queue on one drive count as one file.
  static uint64_t KeyOf(const PoolJob& job) {
    return job.file != nullptr ? reinterpret_cast<uintptr_t>(job.file)
                               : reinterpret_cast<uintptr_t>(job.client) + job.drive;
  }

  void EnterLine(PoolJobs& from, PoolJobs& to) {
    if (from.front().line == 0) {
      MoveFirst(from, to);
      return;
    }
    if (!std::exchange(waits_at_exit_, true)) (void)std::atexit(FinishAllLines);
    lines_.Enter(from.front().line, from, to);
  }

  // The jobs in lines are writes that a program may not have awaited, and which libuv's pool would finish as the
  // process exits. One may be waiting for a pipe's reader, so this gives up once they stop finishing.
  void FinishLines() {
    std::unique_lock lock(mutex_);
    while (!lines_.empty() && left_line_.wait_for(lock, kExitPatience) == std::cv_status::no_timeout) {
    }
  }

  void EnterFiles(PoolJobs& jobs) {
    PoolJobs passed;
    while (!jobs.empty()) files_.Enter(KeyOf(jobs.front()), jobs, passed);
    EnterDrives(passed);
  }

  void EnterDrives(PoolJobs& jobs) {
    PoolJobs passed;
    while (!jobs.empty()) drives_.Enter(jobs.front().drive, jobs, passed);
    EnterBatcher(passed);
  }

  void EnterBatcher(PoolJobs& jobs) {
    while (!jobs.empty()) batcher_.Enter(jobs, ready_);
  }

  void LeaveGates(const PoolJob& job) {
    PoolJobs passed;
    drives_.Leave(job.drive, passed);
    EnterBatcher(passed);
    files_.Leave(KeyOf(job), passed);
    EnterDrives(passed);
    if (job.line == 0) return;
    lines_.Leave(job.line, passed);
    EnterFiles(passed);
    left_line_.notify_all();
  }

  // One thread for each job that is ready, and one to watch the batcher.
  size_t ThreadsWanted() const { return ready_.size() + (batcher_.needs_watch() && !is_watched_ ? 1 : 0); }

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
    const auto alarm = std::make_shared<std::condition_variable>();
    while (AwaitWork(lock, alarm)) {
      idle_--;
      if (ready_.empty()) {
        Watch(lock);
      } else {
        RunFirst(lock, charged_ns);
      }
    }
    idle_--;
    threads_--;
  }

  // Returns false if the thread has been idle for so long that it should end.
  bool AwaitWork(std::unique_lock<std::mutex>& lock, const Alarm& alarm) {
    for (bool timed_out = false; ThreadsWanted() == 0;) {
      if (timed_out) return false;
      sleepers_.push_back(alarm);
      timed_out = alarm->wait_for(lock, kIdleLife) == std::cv_status::timeout;
      std::erase(sleepers_, alarm);
    }
    return true;
  }

  // It wakes the thread that fell asleep last, so that those which a burst has left over stay idle, and end.
  void UnlockAndWake(std::unique_lock<std::mutex>& lock) {
    Alarm alarm;
    if (!sleepers_.empty()) {
      alarm = std::move(sleepers_.back());
      sleepers_.pop_back();
    }
    lock.unlock();
    if (alarm) alarm->notify_one();
  }

  // These two count the thread as idle again before they return.
  void RunFirst(std::unique_lock<std::mutex>& lock, int64_t& charged_ns) {
    PoolJobs done;
    MoveFirst(ready_, done);
    PoolJob& job = done.front();
    const bool more = ThreadsWanted() > 0;
    if (more && idle_ == 0) Grow();
    if (more) {
      UnlockAndWake(lock);
    } else {
      lock.unlock();
    }
    Serve(job, charged_ns);
    if (job.turn == 0) Report(done);
    lock.lock();
    idle_++;
    LeaveGates(job);
    if (job.turn == 0) return;
    batcher_.Leave(done, ready_, is_watched_);
    ReportUnlocked(lock, done);
  }

  void Watch(std::unique_lock<std::mutex>& lock) {
    is_watched_ = true;
    for (bool has_released = false; batcher_.needs_watch() && !has_released;) {
      lock.unlock();
      std::this_thread::sleep_for(WriteBatcher::kWatchPeriod);
      lock.lock();
      PoolJobs done;
      const size_t ready_before = ready_.size();
      batcher_.Watch(done, ready_);
      has_released = ready_.size() > ready_before;
      ReportUnlocked(lock, done);
    }
    is_watched_ = false;
    idle_++;
  }

  static void ReportUnlocked(std::unique_lock<std::mutex>& lock, const PoolJobs& done) {
    if (done.empty()) return;
    lock.unlock();
    Report(done);
    lock.lock();
  }

  std::mutex mutex_;
  std::vector<Alarm> sleepers_;
  std::condition_variable left_line_;
  Gate lines_{1};
  Gate files_{kMaxThreadsPerFile};
  Gate drives_{kMaxThreadsPerDrive};
  WriteBatcher batcher_;
  bool is_watched_ = false;
  // The jobs that have passed every gate.
  PoolJobs ready_;
  size_t threads_ = 0;
  size_t idle_ = 0;
  bool waits_at_exit_ = false;
};

PoolClient::PoolClient(int event) : event_(event), pool_(Pool::Get()) {}

void PoolClient::Stage(const Request& request, File& file, uint64_t drive) {
  Add({this, &file, drive, request, nullptr, request.Has(kOrdered) ? reinterpret_cast<uintptr_t>(&file) : 0});
}

void PoolClient::Stage(const Request& request, FileCall& call) {
  Add({this, nullptr, call.drive(), request, &call, call.line()});
}

void PoolClient::Add(const PoolJob& job) {
  staged_.push_back(job);
  in_flight_++;
  if (IsLoud(job.request)) loud_in_flight_++;
}

void PoolClient::Send() {
  if (staged_.empty()) return;
  pool_.Push(staged_);
  for (const PoolJob& job : staged_) Finish(job.request, -EAGAIN);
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
