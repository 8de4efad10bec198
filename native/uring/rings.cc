#include "uring/rings.h"

#include <sys/uio.h>

#include <cstring>

#include "nvme/admin.h"

namespace qpair::uring {
namespace {

constexpr int64_t kRingRetryNs = 100'000'000;
// Twice the NVMe driver's default timeout, by which even a hung drive has freed its tags.
constexpr int64_t kMaxFaultingNs = 60'000'000'000;
// A pause this long ends a run of faults, since the requests that met them may have been given up.
constexpr int64_t kFaultPauseNs = 5'000'000'000;
// A file is registered once it has had this many requests, so that one that is opened for a few pays nothing for it.
constexpr uint64_t kBusyRequests = 256;
// Set in the user data of an NVMe command, and of an entry that the kernel may refuse and that is then tried in another
// way.
constexpr uint64_t kCommand = 1U << 30;
constexpr uint64_t kRetryable = 1U << 31;
// Set in the user data of an NVMe command that has just failed with EINVAL, though its namespace had a path.
constexpr uint64_t kSecondTry = 1U << 29;
// NVMe's status for a command that the host could not get to a controller.
constexpr uint32_t kHostPathError = 0x370;
constexpr int kLengthShift = 32;
// The block layer never splits a transfer that lies within one such unit.
constexpr uint64_t kUnsplitBytes = 4096;

}  // namespace

uint32_t PollingFlags(Polling polling) {
  if (polling == Polling::kNone) return 0;
  return polling == Polling::kHybrid ? kSetupIoPoll | kSetupHybridIoPoll : kSetupIoPoll;
}

Rings::Rings(const Config& config, const Queue& owner, Listener& listener, int event)
    : config_(config),
      owner_(owner),
      listener_(listener),
      event_(event),
      ranges_(sends_commands() ? config.entries : 0),
      refused_(polls() ? config.entries : 0),
      invalid_(sends_commands() ? config.entries : 0) {
  if (sends_commands()) vectors_.emplace(config.entries);
}

std::optional<Place> Rings::Choose(const Request& request, FileEntry& entry) {
  Place place = Place::kLoudRing;
  if (request.Has(kQuiet)) place = polls() && MayPoll(request, entry) ? Place::kPolledRing : Place::kQuietRing;
  std::unique_ptr<Lane>& lane = lanes_[static_cast<size_t>(place)];
  if (!lane) [[unlikely]] {
    only_file_ = entry.id;
    only_fd_ = entry.file.fd();
    lane = MakeLane(place);
    if (!lane) return std::nullopt;
  }
  return place;
}

bool Rings::MayPoll(const Request& request, FileEntry& entry) {
  if (refused_[request.slot]) [[unlikely]] {
    refused_[request.slot] = false;
    entry.counts.unpolled++;
    return false;
  }
  // A polled ring refuses fsync, and a durable write may end in one.
  if (request.data == nullptr) return false;
  if (entry.file.is_block_device()) return !request.Has(kDurable);
  // Nobody can poll a ring while io_uring_enter sleeps in submission, and a file system may sleep there even with
  // RWF_NOWAIT, which would deadlock in two cases. It may wait for an earlier write, depending on a file size that any
  // other writer can change, so writes to a file are never polled. It may also wait for a free blk-mq tag, so reads are
  // polled only up to `polled_depth`. So are NVMe commands, because a process that ends waits, without polling, for the
  // worker of one that found no tag.
  const bool pollable = request.op == Op::kRead || sends_commands();
  if (pollable && entry.At(Place::kPolledRing) < config_.polled_depth) return true;
  entry.counts.unpolled++;
  listener_.Note(entry.id, pollable ? Fallback::kPastPolledDepth : Fallback::kUnpolledWrites);
  return false;
}

// Returns null if the thread pool should stand in for now.
std::unique_ptr<Rings::Lane> Rings::MakeLane(Place place) {
  if (NowNs() < retry_ring_ns_) return nullptr;
  try {
    const bool polled = place == Place::kPolledRing;
    const uint32_t flags =
        (polled ? PollingFlags(config_.polling) : 0) | (sends_commands() ? kSetupSqe128 | kSetupCqe32 : 0);
    // NVMe commands complete through task work, which is cheapest when deferred, and no file system waits for them.
    const bool any_thread = polled && !sends_commands() && !has_sq_thread();
    auto lane = config_.sq_thread
                    ? std::make_unique<Lane>(place, config_.entries, flags, *config_.sq_thread, SiblingFor(place))
                    : std::make_unique<Lane>(place, config_.entries, flags, any_thread);
    if (polled) lane->watch.emplace(lane->ring, owner_, any_thread);
    const int error = place == Place::kLoudRing ? lane->ring.Register(kRegisterEventFd, &event_, 1) : 0;
    if (error != 0) Fail(error, "io_uring_register");
    return lane;
  } catch (const std::system_error&) {
    if (sends_commands() || polls() || has_sq_thread()) throw;
    retry_ring_ns_ = NowNs() + kRingRetryNs;
    return nullptr;
  }
}

// The ring whose SQ thread a new ring is to share, or null. A polled ring shares with none. Only its SQ thread can poll
// it, so that thread must never sleep in submitting a request that waits for the polled ones.
const Ring* Rings::SiblingFor(Place place) const {
  if (place == Place::kPolledRing) return nullptr;
  const Lane* other = Find(place == Place::kLoudRing ? Place::kQuietRing : Place::kLoudRing);
  return other != nullptr ? &other->ring : nullptr;
}

inline bool Rings::Registered(Lane& lane, const Request& request, FileEntry& entry) {
  if (request.data == nullptr) return false;
  if (!IsWholeBlocks(request, entry)) [[unlikely]] {
    entry.counts.unregistered++;
    return false;
  }
  if (lane.buffers.Has(request.arena)) return true;
  entry.counts.unregistered++;
  listener_.Note(entry.id, Fallback::kUnregistered);
  return false;
}

// A busy file is registered, which saves two atomic operations on each of its requests.
inline Sqe& Rings::NameFile(Lane& lane, FileEntry& entry, Sqe& sqe) {
  uint32_t& fixed = entry.fixed[static_cast<size_t>(lane.place)];
  if (fixed == 0 && ++entry.ring_requests >= kBusyRequests) fixed = lane.files.Add(entry.file.fd());
  sqe.fd = fixed == 0 ? entry.file.fd() : static_cast<int32_t>(fixed - 1);
  if (fixed != 0) sqe.flags = kSqeFixedFile;
  return sqe;
}

void Rings::Stage(const Request& request, FileEntry& entry, Place place, bool by_worker) {
  Lane& lane = *Find(place);
  if (sends_commands()) {
    StageCommand(lane, request, entry);
    return;
  }
  const bool fixed = Registered(lane, request, entry);
  uint8_t opcode = kOpFsync;
  uint32_t op_flags = 0;
  switch (request.op) {
    case Op::kRead:
      opcode = fixed ? kOpReadFixed : kOpRead;
      break;
    case Op::kWrite:
      opcode = fixed ? kOpWriteFixed : kOpWrite;
      if (request.Has(kDurable)) op_flags = entry.file.DurableFlag();
      break;
    case Op::kFlush:
      op_flags = entry.file.FlushesMetadata(request) ? 0 : kFsyncDataOnly;
      break;
    case Op::kTrim:
    case Op::kWriteZeroes:
      Fail(EINVAL, "not an operation of io_uring");
  }
  Sqe& sqe = NameFile(lane, entry, lane.ring.Next());
  sqe.opcode = opcode;
  sqe.op_flags = op_flags;
  sqe.user_data = request.slot;
  if (request.data == nullptr) return;
  if (request.Has(kPriority)) sqe.priority = kUrgentPriority;
  sqe.offset = request.position;
  sqe.address = reinterpret_cast<uintptr_t>(request.data);
  sqe.length = request.length;
  if (fixed) sqe.buffer_index = static_cast<uint16_t>(request.arena);
  if (!lane.watch) {
    if (by_worker) sqe.flags |= kSqeAsync;
  } else if (request.position % kUnsplitBytes + request.length > kUnsplitBytes) {
    // A polled transfer cannot be split. Linux 6.1 retries one for ever, unless it was told not to wait.
    sqe.op_flags |= RWF_NOWAIT;
    sqe.user_data |= kRetryable;
  }
}

void Rings::StageCommand(Lane& lane, const Request& request, FileEntry& entry) {
  nvme::Range& range = ranges_[request.slot];
  const nvme::Command built = nvme::BuildCommand(request, entry.settings.block_shift, range);
  NvmeCommand command{};
  command.opcode = built.opcode;
  command.namespace_id = config_.namespace_id;
  command.dword10 = built.dword10;
  command.dword11 = built.dword11;
  command.dword12 = built.dword12;

  const bool may_fix = (entry.fallbacks & static_cast<uint32_t>(Fallback::kUnfixedCommands)) == 0;
  const bool fixed = may_fix && Registered(lane, request, entry);
  // On Linux 6.12, the worker that sends a command which found no tag reads it from the ring again, and would send
  // whichever command had taken its place. So each slot has an entry of its own.
  Sqe& sqe = NameFile(lane, entry, lane.ring.NextAt(request.slot));
  sqe.opcode = kOpCommand;
  sqe.offset = kNvmeIoCommand;
  sqe.user_data = request.slot | kCommand | uint64_t{request.length} << kLengthShift;
  if (invalid_[request.slot]) [[unlikely]] {
    invalid_[request.slot] = false;
    sqe.user_data |= kSecondTry;
  }
  if (fixed) {
    command.address = reinterpret_cast<uintptr_t>(request.data);
    command.data_length = request.length;
    sqe.op_flags = kCommandFixedBuffer;
    sqe.user_data |= kRetryable;
    sqe.buffer_index = static_cast<uint16_t>(request.arena);
  } else if (MovesData(request.op) || nvme::SendsRange(request.op)) {
    const iovec memory = MovesData(request.op) ? iovec{request.data, request.length} : iovec{&range, sizeof(range)};
    command.address = reinterpret_cast<uintptr_t>(vectors_->Set(request.slot, memory));
    command.data_length = 1;
    sqe.offset = kNvmeVectoredIoCommand;
  }
  std::memcpy(reinterpret_cast<std::byte*>(&sqe) + offsetof(Sqe, command), &command, sizeof(command));
}

int32_t Rings::Interpret(uint64_t user_data, int32_t result) {
  if ((user_data & kCommand) == 0) {
    if (result == -EAGAIN) refused_[user_data & kSlotMask] = true;
    return result;
  }
  // See `CommandVectors`. ERESTART makes the disk submit the request again, for as long as it finds no tag.
  if (result == -EFAULT && (user_data & kRetryable) == 0) {
    const int64_t now_ns = NowNs();
    if (first_fault_ns_ == 0 || now_ns - last_fault_ns_ > kFaultPauseNs) first_fault_ns_ = now_ns;
    last_fault_ns_ = now_ns;
    return now_ns - first_fault_ns_ < kMaxFaultingNs ? -ERESTART : result;
  }
  first_fault_ns_ = 0;
  // An NVMe command's result is its status, and not a count of bytes.
  if (result >= 0) return result == 0 ? static_cast<int32_t>(user_data >> kLengthShift) : StatusResult(result);
  return result == -EINVAL ? InterpretInvalid(user_data) : result;
}

int32_t Rings::InterpretInvalid(uint64_t user_data) {
  // A multipath namespace fails every command with EINVAL while it has no path. The path may have come back since, so
  // only a second failure is believed. ERESTART makes the disk submit the request again.
  if (!nvme::HasPath(only_fd_)) return StatusResult(kHostPathError);
  if ((user_data & kSecondTry) == 0) {
    invalid_[user_data & kSlotMask] = true;
    return -ERESTART;
  }
  if ((user_data & kRetryable) == 0) return -EINVAL;
  // Older kernels count every page from a transfer's start to the end of its registered buffer against one command's
  // limit, and fail the command with EINVAL. So passthrough stops using registered buffers, and EAGAIN makes the disk
  // submit the request again.
  listener_.Note(only_file_, Fallback::kUnfixedCommands);
  return -EAGAIN;
}

bool Rings::EnableSignal() {
  if (loud_in_flight() == 0) return true;
  signalling_ = true;
  return loud()->ring.EnableSignal();
}

void Rings::Release(FileEntry& entry) {
  for (size_t index = 0; index < kRingCount; index++) {
    if (entry.fixed[index] != 0) lanes_[index]->files.Remove(entry.fixed[index]);
  }
  entry.fixed = {};
  Sweep();
}

void Rings::Sweep() {
  for (const auto& lane : lanes_) {
    if (lane) lane->ring.Sweep();
  }
}

void Rings::Detach(const Arena& arena) {
  for (const auto& lane : lanes_) {
    if (lane) lane->buffers.Remove(arena.id());
  }
}

}  // namespace qpair::uring
