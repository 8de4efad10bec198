#pragma once

#include <atomic>
#include <cstdint>

namespace qpair {

class Queue;

// A ring whose requests complete only when someone polls for them.
class PolledRing {
 public:
  // How many requests the kernel has taken, and how many of those it has completed. Both wrap.
  struct Progress {
    uint32_t submitted = 0;
    uint32_t completed = 0;
    bool pending() const { return submitted != completed; }
    bool operator==(const Progress&) const = default;
  };

  virtual Progress ReadProgress() const = 0;
  // Polls the device once, and leaves the completions in the ring for its queue to reap.
  virtual void PollWithoutReaping() = 0;

 protected:
  ~PolledRing() = default;
};

// Makes sure that an IOPOLL ring is polled even while its own queue is not polling it. Until it is polled for, a
// finished request keeps its blk-mq tag and blocks anything that waits for the file's direct I/O, such as a truncate.
// If the waiter is the ring's own thread, only the driver's timeout would end the wait.
//
// There are two mechanisms. A queue that blocks polls the other rings of its thread. For a thread that blocks elsewhere
// or neglects its ring, one watchdog thread polls the rings that have stopped making progress. The watchdog sleeps
// while all rings are idle.
class PollWatch {
 public:
  // It is made and destroyed on the thread of `owner`. `any_thread` says that the watchdog may poll the ring.
  PollWatch(PolledRing& ring, const Queue& owner, bool any_thread);
  PollWatch(const PollWatch&) = delete;
  PollWatch& operator=(const PollWatch&) = delete;
  ~PollWatch();

  // To be called after each submission. Returns false if the ring needs the watchdog, and that could not be started.
  bool NoteSubmission() const {
    if (!any_thread_) return true;
    // Either the watchdog sees the submission before it sleeps, or this thread sees that it sleeps.
    std::atomic_thread_fence(std::memory_order_seq_cst);
    return watchdog_awake_.load(std::memory_order_relaxed) || WakeWatchdog();
  }

  // These two cover the calling thread's rings, except those of `queue`.
  static bool OthersArePending(const Queue& queue);
  static void PollOthers(const Queue& queue);

 private:
  class Watchdog;

  static bool WakeWatchdog();
  bool IsPendingBeside(const Queue& queue) const { return &owner_ != &queue && ring_.ReadProgress().pending(); }

  static inline std::atomic<bool> watchdog_awake_{false};

  PolledRing& ring_;
  const Queue& owner_;
  const bool any_thread_;
  // The next watch of this thread.
  PollWatch* next_ = nullptr;
};

}  // namespace qpair
