#pragma once

#include <chrono>
#include <cstdint>

#include "system/clock.h"
#include "threads/job.h"

namespace qpair {

// A small write into the page cache costs less than waking a thread for it, and than waking its event loop afterwards.
// So such writes run one after another on one thread, and their results are reported several at a time.
//
// Any of them may block all the same. While others wait, the pool therefore calls Watch() once each kWatchPeriod. If
// writes turn out to be slow, as on a remote file system, each gets a thread for a while. The pool's lock guards this.
class WriteBatcher {
 public:
  static constexpr std::chrono::microseconds kWatchPeriod{500};

  // Moves the first job of `from` to `ready`, unless it is to wait for its turn.
  void Enter(PoolJobs& from, PoolJobs& ready) {
    const PoolJob& job = from.front();
    if (job.line == 0 || job.request.length > kMaxBytes || NowNs() < parallel_until_ns_) {
      MoveFirst(from, ready);
      return;
    }
    MoveFirst(from, waiting_);
    if (!has_turn_) StartTurn(ready);
  }

  // Takes a finished job that had a turn from `done`, and puts there the jobs whose results are now to be reported.
  // A result is held back only if `is_watched`.
  void Leave(PoolJobs& done, PoolJobs& ready, bool is_watched) {
    if (!has_turn_ || done.front().turn != turn_) return;
    MoveFirst(done, finished_);
    has_turn_ = false;
    slow_turns_ = NowNs() - turn_ns_ > kSlowNs ? slow_turns_ + 1 : 0;
    if (slow_turns_ >= kMaxSlowTurns) RunInParallel(ready);
    if (!waiting_.empty()) StartTurn(ready);
    // With half of the jobs still to run, their event loop can send more before this thread has to sleep.
    if (!is_watched || finished_.size() > waiting_.size()) done.splice(done.end(), finished_);
  }

  void Watch(PoolJobs& done, PoolJobs& ready) {
    if (has_turn_ && std::chrono::nanoseconds(NowNs() - turn_ns_) > kWatchPeriod) RunInParallel(ready);
    done.splice(done.end(), finished_);
  }

  bool needs_watch() const { return !waiting_.empty() || !finished_.empty(); }

 private:
  static constexpr uint32_t kMaxBytes = 128 << 10;
  static constexpr int64_t kSlowNs = 200'000;
  static constexpr uint32_t kMaxSlowTurns = 3;
  static constexpr int64_t kParallelNs = 10'000'000;

  void StartTurn(PoolJobs& ready) {
    has_turn_ = true;
    turn_ns_ = NowNs();
    waiting_.front().turn = ++turn_;
    MoveFirst(waiting_, ready);
  }

  void RunInParallel(PoolJobs& ready) {
    has_turn_ = false;
    parallel_until_ns_ = NowNs() + kParallelNs;
    ready.splice(ready.end(), waiting_);
  }

  PoolJobs waiting_;
  PoolJobs finished_;
  // Whether the job of turn `turn_`, which began at `turn_ns_`, is holding the others up.
  bool has_turn_ = false;
  uint64_t turn_ = 0;
  int64_t turn_ns_ = 0;
  uint32_t slow_turns_ = 0;
  int64_t parallel_until_ns_ = 0;
};

}  // namespace qpair
