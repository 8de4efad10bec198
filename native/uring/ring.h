#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <optional>
#include <utility>

#include "queue/poll_watch.h"
#include "system/descriptor.h"
#include "system/mapping.h"
#include "uring/abi.h"

namespace qpair::uring {

// Whether a CPU may let a load pass an earlier atomic read-modify-write. Only x86 is known not to.
#if defined(__x86_64__)
constexpr bool kWeaklyOrdered = false;
#else
constexpr bool kWeaklyOrdered = true;
#endif

// The kernel thread of IORING_SETUP_SQPOLL. It takes a ring's entries as they are published, and polls the device for a
// polled ring, so that neither needs a system call. It sleeps after a second with nothing to do.
struct SqThread {
  // Without one it may run on any CPU.
  std::optional<uint32_t> cpu;
};

// One io_uring. Only the thread that made it may use it or destroy it, except as `any_thread` allows.
// The owner of a polled ring keeps no more than `depth` requests in it. Any other ring may have more, and the kernel
// then keeps the completions that do not fit until there is room.
class Ring final : public PolledRing {
 public:
  // `flags` are added to the setup flags that every ring has. With `any_thread`, other threads may call the methods of
  // PolledRing. The kernel allows that only if the ring's task work is not deferred.
  Ring(uint32_t depth, uint32_t flags, bool any_thread = false);
  // A ring with an SQ thread. That is the thread of `sibling`, or a new one if `sibling` is null.
  Ring(uint32_t depth, uint32_t flags, const SqThread& thread, const Ring* sibling);
  Ring(const Ring&) = delete;
  Ring& operator=(const Ring&) = delete;
  ~Ring();

  // Returns 0 or an errno.
  int Register(uint32_t opcode, const void* argument, uint32_t count);

  // A zeroed entry, which the next Look() submits. The ring must not be full. Without an SQ thread each batch reuses
  // the first entries, which are still in the CPU's cache. So this is only for operations that the kernel copies as
  // they are submitted.
  Sqe& Next() { return NextAt((first_entry_ + unsent_) & sq_mask_); }

  // The same, for an owner that chooses every entry's place, below the ring's depth, so that it can leave one unchanged
  // until its request completes.
  Sqe& NextAt(uint32_t index) {
    sq_array_[(sq_tail_ + unsent_++) & sq_mask_] = index;
    Sqe* sqe = SqeAt(index);
    *sqe = {};
    if (wide_) sqe[1] = {};
    in_flight_++;
    return *sqe;
  }

  // Submits, and calls `complete(user_data, result)` for what has finished. It enters the kernel only if it must.
  template <typename Complete>
  void Look(const Complete& complete) {
    if (in_flight_ == 0) return;
    if (const int error = Submit(); error != 0) {
      // The kernel has not read the last entries, so they can be taken back.
      for (uint32_t at = sq_tail_; unsent_ > 0; in_flight_--) {
        unsent_--;
        complete(SqeAt(sq_array_[at++ & sq_mask_])->user_data, -error);
      }
      Store(sq_shared_tail_, sq_tail_);
    }
    Reap(complete);
    if (HasOverflow()) [[unlikely]] {
      Collect();
      Reap(complete);
    }
  }

  // A worker that is the last to let go of a completed request leaves it to task work to free that, with its hold on
  // the file. This runs such work on an idle ring, which no Look() would.
  void Sweep() {
    if (in_flight_ == 0 && HasTaskWork()) Collect();
  }

  // An SQ thread polls its ring itself, so no other thread is told that anything is pending there.
  Progress ReadProgress() const override {
    return has_sq_thread_ ? Progress{} : Progress{Load(sq_head_), Load(cq_tail_)};
  }
  void PollWithoutReaping() override;

  // Sleeps until `count` requests have finished, the time has come or a signal arrives. Not for a polled ring.
  void Wait(uint32_t count, int64_t until_ns);
  // Has the next Look() sleep, as it submits, until `count` requests have finished. Returns false, and does not, if
  // there is nothing to submit or something has finished already.
  bool WaitInSubmission(uint32_t count) {
    if (unsent_ == 0 || Load(cq_tail_) != reaped_ || HasTaskWork() || HasOverflow()) return false;
    wait_count_ = std::min(count, cq_mask_ + 1);
    return true;
  }
  // Turns the registered eventfd on. Returns false if a completion already waits, for which no signal may come.
  bool EnableSignal(bool weakly_ordered = kWeaklyOrdered);
  // While the eventfd is off, a completion costs no signal. With an SQ thread it stays on. That thread may have no
  // barrier between posting a completion and reading the flag, so it could miss a signal that has just been turned on.
  void DisableSignal() { Store(cq_flags_, has_sq_thread_ ? 0 : kCqEventFdDisabled); }

  uint32_t features() const { return features_; }
  bool has_unsent() const { return unsent_ > 0; }
  bool full() const { return unsent_ >= room_; }
  uint32_t in_flight() const { return in_flight_; }
  uint64_t TakeSystemCalls() { return std::exchange(system_calls_, 0); }

 private:
  Ring(uint32_t depth, Params params);

  // The kernel reads and writes these words from other CPUs: entries are published by a store and seen after a load.
  static uint32_t Load(uint32_t* word) { return std::atomic_ref(*word).load(std::memory_order_acquire); }
  static void Store(uint32_t* word, uint32_t value) { std::atomic_ref(*word).store(value, std::memory_order_release); }

  template <typename Complete>
  void Reap(const Complete& complete) {
    const uint32_t tail = Load(cq_tail_);
    uint32_t head = reaped_;
    if (head == tail) return;
    for (; head != tail; head++, in_flight_--) {
      const Cqe& cqe = cqes_[(head & cq_mask_) << wide_];
      complete(cqe.user_data, cqe.result);
    }
    reaped_ = head;
    Store(cq_head_, head);
  }

  Sqe* SqeAt(uint32_t index) const { return sqes_.At<Sqe>(0) + (index << wide_); }
  bool polls_commands() const { return polled_ && wide_ != 0; }
  void LimitWorkers();
  bool HasOverflow() const { return (Load(sq_flags_) & kSqCqOverflow) != 0; }
  bool HasTaskWork() const { return (Load(sq_flags_) & kSqTaskRun) != 0; }
  // Returns 0, or the errno for which the entries that are still unsent were not taken.
  int Submit();
  // What Submit() does on a ring with an SQ thread.
  void Publish();
  // Has the kernel post what has finished, without waiting.
  void Collect() { Enter(0, 0, kEnterGetEvents, nullptr); }
  long Enter(uint32_t submit, uint32_t wait, uint32_t flags, const WaitArgument* argument);

  Descriptor fd_;
  Mapping rings_;
  Mapping sqes_;
  // The ring's index among the thread's registered rings; -1 if it has none.
  int index_ = -1;
  bool polled_;
  bool has_sq_thread_;
  uint32_t features_;
  // 1 if entries are of double size.
  uint32_t wide_;
  uint32_t in_flight_ = 0;
  uint64_t system_calls_ = 0;
  // Just past the last entry that the kernel has taken, or that has been published to its SQ thread.
  uint32_t sq_tail_ = 0;
  uint32_t unsent_ = 0;
  // Where the next batch starts among the entries, and how many it may have. An SQ thread may not yet have read those
  // of earlier batches. On any other ring, these two never change.
  uint32_t first_entry_ = 0;
  uint32_t room_;
  uint32_t wait_count_ = 0;
  // The true head of the completion queue. PollWithoutReaping() may move the one that the kernel sees ahead of it.
  uint32_t reaped_ = 0;
  uint32_t sq_mask_;
  uint32_t cq_mask_;
  uint32_t* sq_array_;
  uint32_t* sq_head_;
  uint32_t* sq_shared_tail_;
  uint32_t* sq_flags_;
  uint32_t* cq_head_;
  uint32_t* cq_tail_;
  uint32_t* cq_flags_;
  const Cqe* cqes_;
};

}  // namespace qpair::uring
