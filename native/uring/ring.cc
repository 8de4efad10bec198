#include "uring/ring.h"

#include <algorithm>
#include <array>

#include "system/clock.h"

namespace qpair::uring {
namespace {

constexpr uint32_t kMaxWorkers = 4096;

// How many of this thread's rings poll for NVMe commands.
thread_local uint32_t polled_command_rings = 0;

}  // namespace

Ring::Ring(uint32_t depth, uint32_t flags, bool any_thread)
    : polled_((flags & kSetupIoPoll) != 0), wide_((flags & kSetupSqe128) != 0 ? 1 : 0) {
  Params params{};
  params.flags = flags | kSetupSubmitAll | kSetupTaskRunFlag |
                 (any_thread ? kSetupCooperativeTaskRun : kSetupSingleIssuer | kSetupDeferTaskRun);
  fd_ = Descriptor(static_cast<int>(Check(syscall(kSetupCall, depth, &params), "io_uring_setup")));

  const size_t sq_bytes = params.sq.array + params.sq_entries * sizeof(uint32_t);
  const size_t cq_bytes = params.cq.cqes + (params.cq_entries * sizeof(Cqe) << wide_);
  rings_ = Mapping(std::max(sq_bytes, cq_bytes), MAP_SHARED | MAP_POPULATE, fd_.get(), kRingsOffset);
  sqes_ = Mapping(params.sq_entries * sizeof(Sqe) << wide_, MAP_SHARED | MAP_POPULATE, fd_.get(), kSqesOffset);
  features_ = params.features;
  sq_mask_ = params.sq_entries - 1;
  cq_mask_ = params.cq_entries - 1;
  sq_head_ = rings_.At<uint32_t>(params.sq.head);
  sq_shared_tail_ = rings_.At<uint32_t>(params.sq.tail);
  sq_flags_ = rings_.At<uint32_t>(params.sq.flags);
  cq_head_ = rings_.At<uint32_t>(params.cq.head);
  cq_tail_ = rings_.At<uint32_t>(params.cq.tail);
  cq_flags_ = rings_.At<uint32_t>(params.cq.flags);
  cqes_ = rings_.At<Cqe>(params.cq.cqes);
  sq_array_ = rings_.At<uint32_t>(params.sq.array);
  DisableSignal();

  if (polls_commands()) polled_command_rings++;
  LimitWorkers();

  // A thread may register 16 rings. The rest are entered by descriptor.
  ResourceUpdate update{};
  update.offset = UINT32_MAX;
  update.data = static_cast<uint64_t>(fd_.get());
  if (Register(kRegisterRingFds, &update, 1) == 0) index_ = static_cast<int>(update.offset);
}

Ring::~Ring() {
  if (polls_commands() && --polled_command_rings == 0) LimitWorkers();
  if (index_ < 0) return;
  ResourceUpdate update{};
  update.offset = static_cast<uint32_t>(index_);
  Register(kUnregisterRingFds, &update, 1);
}

// All the rings of a thread share its workers, of which the first ring allows only a few. The requests of one slow
// drive could take them all, so the limit is raised. The kernel starts a worker only when the others are blocked. But
// Linux 6.1 can panic if several workers send polled commands at once.
void Ring::LimitWorkers() {
  std::array<uint32_t, 2> max_workers{polled_command_rings > 0 ? 1 : kMaxWorkers, 0};
  Register(kRegisterMaxWorkers, max_workers.data(), max_workers.size());
}

int Ring::Register(uint32_t opcode, const void* argument, uint32_t count) {
  return syscall(kRegisterCall, fd_.get(), opcode, argument, count) < 0 ? errno : 0;
}

void Ring::Wait(uint32_t count, int64_t until_ns) {
  count = std::min({count, in_flight_, cq_mask_ + 1});
  if (until_ns == kNever) {
    Enter(0, count, kEnterGetEvents, nullptr);
    return;
  }
  RemoveTimerSlack();
  const timespec remaining = RemainingTimespec(until_ns);
  const WaitArgument argument{0, 0, 0, reinterpret_cast<uintptr_t>(&remaining)};
  Enter(0, count, kEnterGetEvents | kEnterExtendedArgument, &argument);
}

bool Ring::EnableSignal(bool weakly_ordered) {
  Store(cq_flags_, 0);
  // Either the kernel sees the signal turned on, or this thread sees the completion.
  std::atomic_thread_fence(std::memory_order_seq_cst);
  // That guarantee needs a memory barrier in the kernel too. The kernel has one after it queues task work, but none
  // between setting kSqTaskRun and reading kCqEventFdDisabled, so on a weakly ordered CPU kSqTaskRun may become visible
  // too late. io_uring_enter finds the task work without relying on that flag.
  if (weakly_ordered && !HasTaskWork()) Collect();
  return Load(cq_tail_) == reaped_ && !HasTaskWork() && !HasOverflow();
}

void Ring::PollWithoutReaping() {
  // An owner that is submitting holds the ring's lock, and may be waiting for a tag that another ring has.
  if (Load(sq_shared_tail_) != Load(sq_head_)) return;
  // The kernel does not poll while the CQ has unreaped entries, so the shared head is advanced as if they were reaped.
  // The owner still finds them from `reaped_`, and the kernel cannot overwrite them, because the CQ has room for every
  // request in flight. If the owner moves the head meanwhile, the compare-and-swap leaves its value.
  uint32_t head = Load(cq_head_);
  std::atomic_ref(*cq_head_).compare_exchange_strong(head, Load(cq_tail_));
  // A ring's registered index means nothing on another thread.
  syscall(kEnterCall, fd_.get(), 0, 0, kEnterGetEvents, nullptr, 0);
}

int Ring::Submit() {
  if (unsent_ > 0) {
    Store(sq_shared_tail_, sq_tail_ + unsent_);
    do {
      // With nothing else in the kernel there is nothing to collect, and what completes inline is posted anyway.
      const bool collects = polled_ || wait_count_ > 0 || in_flight_ > unsent_;
      const long sent = Enter(unsent_, std::exchange(wait_count_, 0), collects ? kEnterGetEvents : 0, nullptr);
      if (sent <= 0) return sent < 0 ? errno : EAGAIN;
      unsent_ -= static_cast<uint32_t>(sent);
      sq_tail_ += static_cast<uint32_t>(sent);
    } while (unsent_ > 0);
  } else if (polled_) {
    Collect();
  }
  // From Linux 6.13 one call posts only about 20 deferred completions, and leaves the flag set.
  for (uint32_t calls = 0; calls <= in_flight_ / 16 && HasTaskWork(); calls++) Collect();
  return 0;
}

long Ring::Enter(uint32_t submit, uint32_t wait, uint32_t flags, const WaitArgument* argument) {
  system_calls_++;
  if (index_ >= 0) flags |= kEnterRegisteredRing;
  return syscall(kEnterCall, index_ >= 0 ? index_ : fd_.get(), submit, wait, flags, argument,
                 argument != nullptr ? sizeof(*argument) : 0);
}

}  // namespace qpair::uring
