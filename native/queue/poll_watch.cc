#include "queue/poll_watch.h"

#include <pthread.h>

#include <algorithm>
#include <chrono>
#include <condition_variable>
#include <csignal>
#include <mutex>
#include <system_error>
#include <thread>
#include <utility>
#include <vector>

namespace qpair {
namespace {

// A ring is polled once it has made no progress for a whole tick.
constexpr std::chrono::milliseconds kTick{10};
// The watchdog stays awake for this many ticks with nothing to do, so that a disk in light use seldom has to wake it.
constexpr int kIdleTicks = 50;

// The list has no destructor, since a queue may be closed as its thread ends.
thread_local PollWatch* first_watch = nullptr;

}  // namespace

class PollWatch::Watchdog {
 public:
  // Never destroyed: its thread may still run while the process exits.
  static Watchdog& Get() {
    static auto* watchdog = new Watchdog;
    return *watchdog;
  }

  void Add(PolledRing& ring) {
    const std::lock_guard lock(mutex_);
    entries_.push_back({&ring, {}});
  }

  // Rings are polled under the lock, so the ring may be destroyed once this returns.
  void Remove(const PolledRing& ring) {
    const std::lock_guard lock(mutex_);
    std::erase_if(entries_, [&](const Entry& entry) { return entry.ring == &ring; });
  }

  bool Wake() {
    const std::lock_guard lock(mutex_);
    try {
      if (!started_) std::thread([this] { Run(); }).detach();
    } catch (const std::system_error&) {
      return false;
    }
    started_ = true;
    watchdog_awake_.store(true, std::memory_order_relaxed);
    woken_.notify_one();
    return true;
  }

 private:
  struct Entry {
    PolledRing* ring;
    PolledRing::Progress seen;
  };

  [[noreturn]] void Run() {
    sigset_t signals;
    sigfillset(&signals);
    pthread_sigmask(SIG_BLOCK, &signals, nullptr);
    pthread_setname_np(pthread_self(), "qpair-watchdog");
    for (;;) {
      for (int idle_ticks = 0; idle_ticks < kIdleTicks;) {
        std::this_thread::sleep_for(kTick);
        idle_ticks = PollStalledRings() ? 0 : idle_ticks + 1;
      }
      SleepUntilSubmission();
    }
  }

  // Returns whether any ring is in use.
  bool PollStalledRings() {
    const std::lock_guard lock(mutex_);
    bool in_use = false;
    for (auto& [ring, seen] : entries_) {
      const PolledRing::Progress progress = ring->ReadProgress();
      const bool stalled = progress == seen && progress.pending();
      in_use = in_use || stalled || progress != seen;
      if (stalled) ring->PollWithoutReaping();
      seen = stalled ? ring->ReadProgress() : progress;
    }
    return in_use;
  }

  void SleepUntilSubmission() {
    std::unique_lock lock(mutex_);
    watchdog_awake_.store(false, std::memory_order_relaxed);
    // This pairs with the fence in NoteSubmission().
    std::atomic_thread_fence(std::memory_order_seq_cst);
    if (std::ranges::any_of(entries_, [](const Entry& entry) { return entry.ring->ReadProgress().pending(); })) {
      watchdog_awake_.store(true, std::memory_order_relaxed);
    }
    woken_.wait(lock, [] { return watchdog_awake_.load(std::memory_order_relaxed); });
  }

  std::mutex mutex_;
  std::condition_variable woken_;
  std::vector<Entry> entries_;
  bool started_ = false;
};

PollWatch::PollWatch(PolledRing& ring, const Queue& owner, bool any_thread)
    : ring_(ring), owner_(owner), any_thread_(any_thread) {
  if (any_thread_) Watchdog::Get().Add(ring_);
  next_ = std::exchange(first_watch, this);
}

PollWatch::~PollWatch() {
  if (any_thread_) Watchdog::Get().Remove(ring_);
  PollWatch** link = &first_watch;
  while (*link != this) link = &(*link)->next_;
  *link = next_;
}

bool PollWatch::WakeWatchdog() { return Watchdog::Get().Wake(); }

bool PollWatch::OthersArePending(const Queue& queue) {
  const PollWatch* watch = first_watch;
  while (watch != nullptr && !watch->IsPendingBeside(queue)) watch = watch->next_;
  return watch != nullptr;
}

void PollWatch::PollOthers(const Queue& queue) {
  for (const PollWatch* watch = first_watch; watch != nullptr; watch = watch->next_) {
    if (watch->IsPendingBeside(queue)) watch->ring_.PollWithoutReaping();
  }
}

}  // namespace qpair
