#include "uring/uring_queue.h"

#include <sys/uio.h>

#include <cstring>

namespace qpair::uring {
namespace {

// The kernel copies cached data within the submitting call. Past this much, its own workers do.
constexpr uint64_t kMaxInlineBytes = uint64_t{4} << 20;
constexpr int64_t kRingRetryNs = 100'000'000;
// The low half of an entry's user data is its slot. For an NVMe command the high half is its length.
constexpr int kLengthShift = 32;
// Set in the low half for an entry that the kernel may refuse, and that is then tried in another way.
constexpr uint32_t kRetryable = 1U << 31;
// The block layer never splits a transfer that lies within one such unit.
constexpr uint64_t kUnsplitBytes = 4096;

}  // namespace

uint32_t PollingFlags(Polling polling) {
  if (polling == Polling::kNone) return 0;
  return polling == Polling::kHybrid ? kSetupIoPoll | kSetupHybridIoPoll : kSetupIoPoll;
}

UringQueue::UringQueue(const Config& config)
    : ThreadQueue(config.fd, config.kind == Kind::kBlock, config.depth), config_(config), refused_(config.depth) {
  if (config.kind == Kind::kNvme) ranges_.resize(config.depth);
  if (!BufferTable::IsAffordable()) Note(Fallback::kUnregistered);
}

void UringQueue::Park() {
  if (in_flight() > 0) return;
  for (auto* lane : {&loud_, &quiet_}) {
    if (*lane) system_calls_ += (*lane)->ring.system_calls();
    lane->reset();
  }
  signalling_ = false;
}

// Whether a request to a file or a block device is one that the thread pool carries out in place of a ring.
bool UringQueue::NeedsThread(const Request& request) {
  switch (request.op) {
    case Op::kTrim:
      return true;
    case Op::kRead:
    case Op::kWrite:
    case Op::kFlush:
      break;
  }
  return (request.flags & kCached) != 0;
}

void UringQueue::Stage(const Request& request) {
  const bool nvme = config_.kind == Kind::kNvme;
  if (!nvme && NeedsThread(request)) {
    ThreadQueue::Stage(request);
    return;
  }
  const bool quiet = UsesQuietRing(request);
  std::unique_ptr<Lane>& lane = quiet ? quiet_ : loud_;
  if (!lane) [[unlikely]] {
    lane = MakeLane(quiet);
    if (!lane) {
      ringless_++;
      Note(Fallback::kRingless);
      ThreadQueue::Stage(request);
      return;
    }
  }
  if (nvme) {
    StageCommand(*lane, request);
  } else {
    StageTransfer(*lane, request, quiet && config_.polling != Polling::kNone);
  }
}

void UringQueue::Note(Fallback fallback) {
  fallbacks_ |= static_cast<uint32_t>(fallback);
  table().header->fallbacks = fallbacks_;
}

bool UringQueue::UsesQuietRing(const Request& request) {
  if ((request.flags & kQuiet) == 0) return false;
  if (config_.polling == Polling::kNone) return true;
  if (refused_[request.slot]) [[unlikely]] {
    refused_[request.slot] = false;
    unpolled_++;
    return false;
  }
  // A polled ring refuses fsync, and a durable write may end in one.
  if (request.data == nullptr) return false;
  if (config_.kind == Kind::kFile) return MayPollFile(request);
  return config_.kind == Kind::kNvme || (request.flags & kDurable) == 0;
}

// Whether a request on a file may use the polled ring. Nobody can poll a ring while io_uring_enter sleeps in
// submission, and a file system may sleep there even with RWF_NOWAIT, which would deadlock in two cases. It may wait
// for an earlier write, depending on a file size that any other writer can change, so writes are never polled. It may
// also wait for a free blk-mq tag, so reads are polled only up to `polled_depth`.
bool UringQueue::MayPollFile(const Request& request) {
  const bool reading = request.op == Op::kRead;
  if (reading && InLane(quiet_) < config_.polled_depth) return true;
  unpolled_++;
  Note(reading ? Fallback::kUnpolledReads : Fallback::kUnpolledWrites);
  return false;
}

// Returns null if the thread pool should stand in for now.
std::unique_ptr<UringQueue::Lane> UringQueue::MakeLane(bool quiet) {
  if (NowNs() < retry_ring_ns_) return nullptr;
  const bool nvme = config_.kind == Kind::kNvme;
  try {
    const uint32_t flags = (quiet ? PollingFlags(config_.polling) : 0) | (nvme ? kSetupSqe128 | kSetupCqe32 : 0);
    const bool polled = (flags & kSetupIoPoll) != 0;
    // NVMe commands complete through task work, which is cheapest when deferred, and no file system waits for them.
    const bool any_thread = polled && !nvme;
    auto lane = std::make_unique<Lane>(depth(), flags, any_thread);
    if (polled) lane->watch.emplace(lane->ring, *this, any_thread);
    const int file = fd();
    const int signal = event();
    int error = lane->ring.Register(kRegisterFiles, &file, 1);
    if (error == 0 && !quiet) error = lane->ring.Register(kRegisterEventFd, &signal, 1);
    if (error != 0) Fail(error, "io_uring_register");
    return lane;
  } catch (const std::system_error&) {
    if (nvme || config_.polling != Polling::kNone) throw;
    retry_ring_ns_ = NowNs() + kRingRetryNs;
    return nullptr;
  }
}

bool UringQueue::Registered(Lane& lane, const Request& request) {
  if (request.data == nullptr) return false;
  // Linux 6.1 and 6.12 refuse a registered buffer unless each page's part of the transfer is whole blocks.
  const uintptr_t block_mask = (uintptr_t{1} << config_.block_shift) - 1;
  if (config_.direct && (reinterpret_cast<uintptr_t>(request.data) & block_mask) != 0) [[unlikely]] {
    unregistered_++;
    return false;
  }
  if (lane.buffers.Has(request.arena)) return true;
  unregistered_++;
  Note(Fallback::kUnregistered);
  return false;
}

void UringQueue::StageTransfer(Lane& lane, const Request& request, bool polled) {
  const bool fixed = Registered(lane, request);
  Sqe& sqe = lane.ring.Next();
  sqe.flags = kSqeFixedFile;
  sqe.user_data = request.slot;
  switch (request.op) {
    case Op::kRead:
      sqe.opcode = fixed ? kOpReadFixed : kOpRead;
      break;
    case Op::kWrite:
      sqe.opcode = fixed ? kOpWriteFixed : kOpWrite;
      if ((request.flags & kDurable) != 0) sqe.op_flags = RWF_DSYNC;
      break;
    case Op::kFlush:
      sqe.opcode = kOpFsync;
      sqe.op_flags = kFsyncDataOnly;
      return;
    case Op::kTrim:
      // Stage() has given it to the thread pool.
      __builtin_unreachable();
  }
  // A polled transfer cannot be split. Linux 6.1 retries one for ever, unless it was told not to wait.
  if (polled && request.position % kUnsplitBytes + request.length > kUnsplitBytes) {
    sqe.op_flags |= RWF_NOWAIT;
    sqe.user_data |= kRetryable;
  }
  sqe.offset = request.position;
  sqe.address = reinterpret_cast<uintptr_t>(request.data);
  sqe.length = request.length;
  if (fixed) sqe.buffer_index = static_cast<uint16_t>(request.arena);
  if (!config_.direct) {
    inline_bytes_ += request.length;
    if (inline_bytes_ > kMaxInlineBytes) sqe.flags |= kSqeAsync;
  }
}

void UringQueue::StageCommand(Lane& lane, const Request& request) {
  nvme::Range& range = ranges_[request.slot];
  const nvme::Command built = nvme::BuildCommand(request, config_.block_shift, range);
  NvmeCommand command{};
  command.opcode = built.opcode;
  command.namespace_id = config_.namespace_id;
  if (MovesData(request.op)) {
    command.address = reinterpret_cast<uintptr_t>(request.data);
    command.data_length = request.length;
  } else if (nvme::SendsRange(request.op)) {
    command.address = reinterpret_cast<uintptr_t>(&range);
    command.data_length = sizeof(range);
  }
  command.dword10 = built.dword10;
  command.dword11 = built.dword11;
  command.dword12 = built.dword12;

  const bool fixed = (fallbacks_ & static_cast<uint32_t>(Fallback::kUnfixedCommands)) == 0 && Registered(lane, request);
  Sqe& sqe = lane.ring.Next();
  sqe.opcode = kOpCommand;
  sqe.flags = kSqeFixedFile;
  sqe.offset = kNvmeIoCommand;
  sqe.user_data = request.slot | uint64_t{request.length} << kLengthShift;
  if (fixed) {
    sqe.op_flags = kCommandFixedBuffer;
    sqe.user_data |= kRetryable;
    sqe.buffer_index = static_cast<uint16_t>(request.arena);
  }
  std::memcpy(reinterpret_cast<std::byte*>(&sqe) + offsetof(Sqe, command), &command, sizeof(command));
}

// An NVMe command's result is its status, and not a count of bytes.
int32_t UringQueue::CommandResult(uint64_t user_data, int32_t result) {
  if (result >= 0) return result == 0 ? static_cast<int32_t>(user_data >> kLengthShift) : StatusResult(result);
  if (result != -EINVAL || (user_data & kRetryable) == 0) return result;
  // Older kernels count all the pages of a registered buffer against one command's limit, and fail the command with
  // EINVAL. So passthrough stops using registered buffers, and EAGAIN makes the disk submit the request again.
  Note(Fallback::kUnfixedCommands);
  return -EAGAIN;
}

void UringQueue::Look() {
  const auto complete = [this](uint64_t user_data, int32_t result) {
    const uint32_t slot = static_cast<uint32_t>(user_data) & ~kRetryable;
    if (config_.kind == Kind::kNvme) {
      result = CommandResult(user_data, result);
    } else if (result == -EAGAIN && (user_data & kRetryable) != 0) {
      refused_[slot] = true;
    }
    Complete(slot, result);
  };
  inline_bytes_ = 0;
  // Quiet requests go first, so that the loud one that ends a batch also reaches the device last.
  if (quiet_) {
    const bool watched = quiet_->watch && quiet_->ring.has_unsent();
    quiet_->ring.Look(complete);
    if (watched && !quiet_->watch->NoteSubmission()) Note(Fallback::kNoWatchdog);
  }
  if (loud_) {
    if (std::exchange(signalling_, false)) loud_->ring.DisableSignal();
    loud_->ring.Look(complete);
  }
  ThreadQueue::Look();
}

void UringQueue::Sleep(const Wait& wait) {
  const bool forever = wait.until_ns == kNever;
  if (in_pool() > 0) {
    ThreadQueue::Sleep(wait);
    return;
  }
  if (InLane(loud_) > 0) {
    loud_->ring.Wait(wait.loud, wait.until_ns);
  } else if (config_.polling == Polling::kNone && (wait.count > 0 || forever)) {
    quiet_->ring.Wait(std::max(wait.count, 1U), wait.until_ns);
  } else if (forever) {
    return;
  } else {
    SleepUntil(wait.until_ns);
    system_calls_++;
  }
  wakeups_++;
}

int UringQueue::PrepareSleep(const Wait& wait) {
  if (InLane(loud_) == 0 && in_pool() == 0) return kNoDescriptor;
  const int descriptor = ThreadQueue::PrepareSleep(wait);
  if (InLane(loud_) == 0) return descriptor;
  signalling_ = true;
  return loud_->ring.EnableSignal() ? descriptor : kReady;
}

void UringQueue::Detach(const Arena& arena) {
  if (loud_) loud_->buffers.Remove(arena.id());
  if (quiet_) quiet_->buffers.Remove(arena.id());
}

void UringQueue::AddCounters(Counters& counters) const {
  ThreadQueue::AddCounters(counters);
  for (const auto* lane : {&loud_, &quiet_}) {
    if (*lane) counters["systemCalls"] += static_cast<double>((*lane)->ring.system_calls());
  }
  counters["unregisteredTransfers"] = static_cast<double>(unregistered_);
  counters["unpolledTransfers"] = static_cast<double>(unpolled_);
  counters["ringlessRequests"] = static_cast<double>(ringless_);
}

}  // namespace qpair::uring
