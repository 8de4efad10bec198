#include "uring/ring.h"

#include <algorithm>
#include <array>

#include "system/clock.h"

namespace qpair::uring {
namespace {

constexpr uint32_t kMaxWorkers = 4096;

// How many of this thread's rings poll for NVMe commands.
thread_local uint32_t polled_command_rings = 0;

Params PlainParams(uint32_t flags, bool any_thread) {
  Params params{};
  params.flags = flags | kSetupSubmitAll | kSetupTaskRunFlag |
                 (any_thread ? kSetupCooperativeTaskRun : kSetupSingleIssuer | kSetupDeferTaskRun);
  return params;
}

// An SQ thread runs the ring's task work itself, and the kernel refuses every flag that concerns task work.
Params SqThreadParams(uint32_t flags, const SqThread& thread, int sibling_fd) {
  Params params{};
  params.flags = flags | kSetupSubmitAll | kSetupSqPoll;
  if (sibling_fd >= 0) {
    params.flags |= kSetupAttach;
    params.wq_fd = static_cast<uint32_t>(sibling_fd);
  } else if (thread.cpu) {
    params.flags |= kSetupSqAffinity;
    params.sq_thread_cpu = *thread.cpu;
  }
  return params;
}

}  // namespace

Ring::Ring(uint32_t depth, uint32_t flags, bool any_thread) : Ring(depth, PlainParams(flags, any_thread)) {}

Ring::Ring(uint32_t depth, uint32_t flags, const SqThread& thread, const Ring* sibling)
    : Ring(depth, SqThreadParams(flags, thread, sibling != nullptr ? sibling->fd_.get() : -1)) {
  // A published entry cannot be taken back, so a ring whose thread could not be woken must be refused now.
  Check(Enter(0, 0, 0, nullptr), "io_uring_enter");
}

Ring::Ring(uint32_t depth, Params params)
    : polled_((params.flags & kSetupIoPoll) != 0),
      has_sq_thread_((params.flags & kSetupSqPoll) != 0),
      wide_((params.flags & kSetupSqe128) != 0 ? 1 : 0) {
  fd_ = Descriptor(static_cast<int>(Check(syscall(kSetupCall, depth, &params), "io_uring_setup")));

  const size_t sq_bytes = params.sq.array + params.sq_entries * sizeof(uint32_t);
  const size_t cq_bytes = params.cq.cqes + (params.cq_entries * sizeof(Cqe) << wide_);
  rings_ = Mapping(std::max(sq_bytes, cq_bytes), MAP_SHARED | MAP_POPULATE, fd_.get(), kRingsOffset);
  sqes_ = Mapping(params.sq_entries * sizeof(Sqe) << wide_, MAP_SHARED | MAP_POPULATE, fd_.get(), kSqesOffset);
  features_ = params.features;
  sq_mask_ = params.sq_entries - 1;
  room_ = params.sq_entries;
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

  if (polls_commands() && !has_sq_thread_) polled_command_rings++;
  // A sibling's workers have their limit already, and setting it would wait until their SQ thread is idle.
  if ((params.flags & kSetupAttach) == 0) LimitWorkers();

  // A thread may register 16 rings. The rest are entered by descriptor.
  ResourceUpdate update{};
  update.offset = UINT32_MAX;
  update.data = static_cast<uint64_t>(fd_.get());
  if (Register(kRegisterRingFds, &update, 1) == 0) index_ = static_cast<int>(update.offset);
}

Ring::~Ring() {
  if (polls_commands() && !has_sq_thread_ && --polled_command_rings == 0) LimitWorkers();
  if (index_ < 0) return;
  ResourceUpdate update{};
  update.offset = static_cast<uint32_t>(index_);
  Register(kUnregisterRingFds, &update, 1);
}

// All the rings of a thread share its workers, of which the first ring allows only a few. The requests of one slow
// drive could take them all, so the limit is raised. The kernel starts a worker only when the others are blocked. But
// Linux 6.1 can panic if several workers send polled commands at once. An SQ thread has workers of its own.
void Ring::LimitWorkers() {
  const bool sends_polled_commands = has_sq_thread_ ? polls_commands() : polled_command_rings > 0;
  std::array<uint32_t, 2> max_workers{sends_polled_commands ? 1 : kMaxWorkers, 0};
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
  if (has_sq_thread_) [[unlikely]] {
    if (unsent_ > 0) Publish();
    return 0;
  }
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

void Ring::Publish() {
  sq_tail_ += std::exchange(unsent_, 0);
  first_entry_ = sq_tail_;
  Store(sq_shared_tail_, sq_tail_);
  // The SQ thread sets its flag, has a barrier, and reads the tail once more before it sleeps. So either it sees these
  // entries, or this thread sees the flag.
  std::atomic_thread_fence(std::memory_order_seq_cst);
  uint32_t flags = (Load(sq_flags_) & kSqNeedWakeUp) != 0 ? kEnterSqWakeUp : 0;
  if (wait_count_ > 0) flags |= kEnterGetEvents;
  if (flags != 0) Enter(0, std::exchange(wait_count_, 0), flags, nullptr);
  // The owner counts on room for an entry after each Look(). The wait fails only once the SQ thread has been killed.
  const auto count_room = [this] { return sq_mask_ + 1 - (sq_tail_ - Load(sq_head_)); };
  while (count_room() == 0 && (Enter(0, 0, kEnterSqWait, nullptr) >= 0 || errno == EINTR)) {
  }
  room_ = count_room();
}

long Ring::Enter(uint32_t submit, uint32_t wait, uint32_t flags, const WaitArgument* argument) {
  system_calls_++;
  if (index_ >= 0) flags |= kEnterRegisteredRing;
  return syscall(kEnterCall, index_ >= 0 ? index_ : fd_.get(), submit, wait, flags, argument,
                 argument != nullptr ? sizeof(*argument) : 0);
}

}  // namespace qpair::uring
