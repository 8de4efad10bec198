#include "queue/queue.h"

#include "queue/poll_watch.h"

namespace qpair {
namespace {

constexpr double kMaxPosition = 9007199254740992.0;
constexpr int64_t kDrainStepNs = 1'000'000;
// How long a queue blocks before it polls its thread's other rings. A turn of the event loop polls for less than this.
constexpr int64_t kPollOthersAfterNs = 100'000;

uint32_t CheckedDepth(uint32_t depth, uint32_t max_depth) {
  if (depth == 0 || depth > max_depth) Fail(EINVAL, "the depth of a queue");
  return depth;
}

uint32_t Clamp(double value, uint32_t max) {
  if (!(value > 0)) return 0;
  return value < max ? static_cast<uint32_t>(value) : max;
}

}  // namespace

Queue::Queue(uint32_t depth, uint32_t max_depth) : table_(CheckedDepth(depth, max_depth)), depth_(depth) {}

void Queue::Enter() {
  completed_ = 0;
  if (Arena::Retirements() != seen_retirements_) SweepArenas();
  // This bound also keeps the list of completions within its column.
  const uint32_t count = Clamp(table_.header->submit_count, depth_ - in_flight_);
  TakeInOrder(count);

  Wait wait = ReadWait();
  if (completed_ > 0) wait.mode = WaitMode::kLook;
  if (in_flight_ > 0) {
    ExchangeBesideOthers(wait);
  } else if (wait.mode == WaitMode::kSleep && wait.until_ns != kNever && wait.until_ns > NowNs()) {
    // A policy is holding completions back.
    SleepUntil(wait.until_ns);
    wakeups_++;
    system_calls_++;
  }
  Settle(wait);
  table_.header->now_ns = static_cast<double>(NowNs());
  table_.header->completed_count = completed_;
}

// The requests of one submission reach the device in no certain order: loud and quiet ones take different queues, an
// I/O scheduler sorts them, and Linux before 6.13 reverses them. So where the order matters they are sent separately.
inline void Queue::TakeInOrder(uint32_t count) {
  uint32_t previous = 0;
  for (uint32_t index = 0; index < count; index++) {
    const uint32_t slot = table_.submissions[index];
    const uint32_t kind = slot < depth_ ? table_.flags[slot] & (kFirst | kLast | kQuiet) : previous;
    // A loud request follows quiet ones anyway.
    if (kind != previous && index > 0 && previous != kind + kQuiet) [[unlikely]] {
      SendStaged();
    }
    previous = kind;
    Take(slot);
  }
}

// This queue's requests may be waiting in the kernel for polled ones that only this thread would poll for.
inline void Queue::ExchangeBesideOthers(Wait wait) {
  const bool others = wait.mode != WaitMode::kLook && PollWatch::OthersArePending(*this);
  const int64_t limit_ns = others ? NowNs() + kPollOthersAfterNs : kNever;
  const bool shortened = limit_ns < wait.until_ns;
  if (shortened) wait.until_ns = limit_ns;
  Exchange(wait);
  if (shortened && completed_ == 0) PollWatch::PollOthers(*this);
}

int Queue::Arm() {
  if (in_flight_ == 0) return kNoDescriptor;
  const Wait wait = ReadWait();
  const int descriptor = PrepareSleep(wait);
  Settle(wait);
  return descriptor;
}

void Queue::Drain() {
  while (in_flight_ > 0) {
    completed_ = 0;
    ExchangeBesideOthers({WaitMode::kSleep, 1, 1, NowNs() + kDrainStepNs, kNoFile});
  }
}

void Queue::SweepArenas() {
  const uint64_t retirements = Arena::Retirements();
  bool swept_all = true;
  for (auto& arena : arenas_) {
    if (!arena || !arena->retired()) continue;
    ReleaseIdleArena(arena->id());
    if (arena) swept_all = false;
  }
  if (swept_all) seen_retirements_ = retirements;
}

void Queue::ReleaseIdleArena(uint32_t id) {
  if (id >= arenas_.size() || !arenas_[id]) return;
  if (std::find(slot_arenas_.begin(), slot_arenas_.end(), id) != slot_arenas_.end()) return;
  Detach(*arenas_[id]);
  arenas_[id].reset();
}

Counters Queue::ReadCounters() const {
  Counters counters{{"wakeups", static_cast<double>(wakeups_)}, {"systemCalls", static_cast<double>(system_calls_)}};
  AddCounters(counters);
  return counters;
}

void Queue::Take(uint32_t slot) {
  if (slot >= slot_arenas_.size()) [[unlikely]] {
    if (slot >= depth_) return;
    slot_arenas_.resize(slot + 1, kIdle);
  }
  if (slot_arenas_[slot] != kIdle) return;
  slot_arenas_[slot] = kNoArena;
  in_flight_++;
  try {
    Stage(ReadRequest(slot));
  } catch (const std::system_error& error) {
    Complete(slot, -error.code().value());
  } catch (const std::bad_alloc&) {
    Complete(slot, -ENOMEM);
  }
}

Wait Queue::ReadWait() const {
  const Header& header = *table_.header;
  return {static_cast<WaitMode>(Clamp(header.mode, static_cast<uint32_t>(WaitMode::kSleep))),
          std::max(Clamp(header.loud, depth_), 1U), Clamp(header.count, depth_), TimeFromDouble(header.until_ns),
          Clamp(header.file, kNoFile)};
}

inline Request Queue::ReadRequest(uint32_t slot) {
  const double position = table_.positions[slot];
  const uint32_t length = table_.lengths[slot];
  const uint32_t op = table_.ops[slot];
  if (!IsOp(op) || !(position >= 0 && position <= kMaxPosition) || length > Arena::kMaxSizeBytes) {
    Fail(EINVAL, "a malformed request");
  }
  Request request{static_cast<uint64_t>(static_cast<int64_t>(position)),
                  nullptr,
                  length,
                  slot,
                  kNoArena,
                  table_.flags[slot],
                  table_.marks[slot],
                  table_.offsets[slot],
                  static_cast<Op>(op)};
  if (MovesData(request.op)) {
    request.arena = table_.arenas[slot];
    const Arena& arena = AttachedArena(request.arena);
    const uint32_t offset = table_.offsets[slot];
    if (!arena.Contains(offset, length)) Fail(EFAULT, "outside the arena");
    request.data = arena.data() + offset;
    slot_arenas_[slot] = request.arena;
  }
  return request;
}

inline const Arena& Queue::AttachedArena(uint32_t id) {
  if (id < arenas_.size() && arenas_[id]) [[likely]] {
    return *arenas_[id];
  }
  auto arena = Arena::Find(id);
  if (!arena) Fail(EFAULT, "no such arena");
  if (id >= arenas_.size()) arenas_.resize(id + 1);
  Attach(arena);
  arenas_[id] = std::move(arena);
  return *arenas_[id];
}

}  // namespace qpair
