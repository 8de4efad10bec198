#include "vfio/queue_pair.h"

#include <algorithm>
#include <utility>

#include "vfio/prp.h"

namespace qpair::vfio {
namespace {

// A command id has the slot in its low 12 bits, and above them a generation count that rises with each use of the slot,
// so that a late or repeated completion is detected. The top bit stays clear, because the NVMe error log uses 0xffff to
// mean no command.
constexpr uint32_t kSlotMask = kMaxDepth - 1;
constexpr uint32_t kIdMask = 0x7fff;
static_assert(kMaxDepth == 0x1000);

// The completion queue is made long so that its head doorbell, a costly MMIO write, seldom has to be rung.
constexpr uint32_t kMinCompletionEntries = 1024;
constexpr uint32_t kStatusCodeMask = 0x7ff;
constexpr uint32_t kAbortRequested = 0x007;
constexpr int64_t kDrainNapNs = 100'000;

const QueuePairOptions& Checked(const QueuePairOptions& options) {
  constexpr uint32_t kMaxBlockShift = 16;
  if (options.max_queue_entries < 2 || options.block_shift > kMaxBlockShift ||
      options.max_transfer_bytes > kMaxTransferBytes) {
    Fail(EINVAL, "the controller's limits are out of range");
  }
  return options;
}

}  // namespace

QueuePair::QueuePair(std::shared_ptr<Controller> controller, const QueuePairOptions& options)
    : Queue(Checked(options).depth),
      controller_(std::move(controller)),
      lease_(*controller_, options),
      trackers_(depth()),
      commands_(depth()),
      address_offsets_(Arena::kMaxCount),
      epoch_(controller_->epoch()),
      // A power of two, so that no list crosses a page.
      list_bytes_(std::bit_ceil(std::max<uint32_t>(PrpListBytes(options.max_transfer_bytes), sizeof(nvme::Range)))),
      options_(options),
      timed_since_ns_(depth()),
      lists_(controller_->device().iommu(), PrivateArena(size_t{depth()} * list_bytes_)) {
  list_data_ = lists_.data();
  list_address_ = lists_.address();
  for (uint32_t slot = 0; slot < depth(); slot++) trackers_[slot].id = static_cast<uint16_t>(slot);
  if (const auto index = vector()) interrupt_ = controller_->device().interrupts()[*index].get();
  const auto fit = [&options](uint32_t entries) {
    return std::min(std::max(entries, options.min_queue_entries), options.max_queue_entries);
  };
  for (const uint32_t id : lease_.seat().queue_ids) {
    const RingShape shape{id, fit(depth() + 1), fit(std::max(4 * depth(), kMinCompletionEntries)),
                          options.doorbell_stride_bytes};
    lanes_.push_back(std::make_unique<Lane>(*controller_, shape, depth()));
  }
  loud_ = lanes_.front().get();
  quiet_ = lanes_.back().get();
}

void QueuePair::Attach(const std::shared_ptr<Arena>& arena) {
  const DmaRegion& region = regions_.try_emplace(arena->id(), controller_->device().iommu(), arena).first->second;
  address_offsets_.at(arena->id()) = region.address() - reinterpret_cast<uintptr_t>(region.data());
}

void QueuePair::Detach(const Arena& arena) { regions_.erase(arena.id()); }

void QueuePair::Stage(const Request& request) {
  const size_t list_offset = size_t{request.slot} * list_bytes_;
  std::byte* const list = list_data_ + list_offset;
  Command& command = commands_[request.slot];
  command.fields = nvme::BuildCommand(request, options_.block_shift, *reinterpret_cast<nvme::Range*>(list));
  if (request.data != nullptr) [[likely]] {
    if (request.length > options_.max_transfer_bytes) Fail(EINVAL, "past the transfer limit");
    const uint64_t address = reinterpret_cast<uintptr_t>(request.data) + address_offsets_[request.arena];
    command.prp[0] = address;
    command.prp[1] = SecondPrp(address, request.length, reinterpret_cast<uint64_t*>(list), list_address_ + list_offset);
  } else {
    if (request.op == Op::kTrim && !options_.can_deallocate) Fail(EOPNOTSUPP, "deallocate");
    command.prp[0] = nvme::SendsRange(request.op) ? list_address_ + list_offset : 0;
    command.prp[1] = 0;
  }

  Tracker& tracker = trackers_[request.slot];
  tracker.result = HasRange(request.op) ? static_cast<int32_t>(request.length) : 0;
  tracker.quiet = (request.flags & kQuiet) != 0;
  Lane& lane = LaneOf(tracker);
  if (lane.ring.has_room() && !lane.has_backlog()) [[likely]] {
    Send(lane, request.slot);
  } else {
    if (failure_ != 0) Fail(failure_, "the controller has failed");
    lane.Hold(request.slot);
  }
}

inline void QueuePair::Send(Lane& lane, uint32_t slot) {
  Tracker& tracker = trackers_[slot];
  tracker.id = static_cast<uint16_t>((tracker.id + kMaxDepth) & kIdMask);
  tracker.progress = Progress::kSent;
  lane.ring.Push(commands_[slot], tracker.id, options_.namespace_id);
}

template <typename Finish>
void QueuePair::Reap(Lane& lane, const Finish& finish) {
  const auto foresee = [this](uint32_t id) {
    if ((id & kSlotMask) < depth()) __builtin_prefetch(&trackers_[id & kSlotMask], 1);
  };
  lane.ring.Reap(foresee, [&](uint32_t id, uint32_t status) {
    const uint32_t slot = id & kSlotMask;
    if (slot >= depth() || trackers_[slot].id != id || trackers_[slot].progress == Progress::kUnsent ||
        &LaneOf(trackers_[slot]) != &lane) [[unlikely]] {
      stray_completions_++;
      return false;
    }
    Tracker& tracker = trackers_[slot];
    int32_t result = tracker.result;
    if (status != 0) [[unlikely]] {
      const bool aborted = tracker.progress == Progress::kOverdue && (status & kStatusCodeMask) == kAbortRequested;
      result = aborted ? -ETIMEDOUT : StatusResult(status);
    }
    tracker.progress = Progress::kUnsent;
    finish(slot, result);
    return true;
  });
}

void QueuePair::Deliver(Lane& lane) {
  const uint32_t before = completed();
  Reap(lane, [this](uint32_t slot, int32_t result) { Complete(slot, result); });
  if (&lane == loud_) loud_completed_ += completed() - before;
}

void QueuePair::Serve(Lane& lane) {
  if (!lane.busy()) return;
  lane.ring.Publish();
  Deliver(lane);
  while (lane.has_backlog() && lane.ring.has_room()) Send(lane, lane.TakeHeld());
  lane.ring.Publish();
}

void QueuePair::Look() {
  if (controller_->epoch() != epoch_) [[unlikely]]
    Suspend();
  if (quiet_ != loud_) Serve(*quiet_);
  Serve(*loud_);
}

// The controller has dropped this pair's commands. Those that were overdue fail, and the others will be sent again.
void QueuePair::Suspend() {
  epoch_ = controller_->epoch();
  failure_ = controller_->failure();
  for (const auto& lane : lanes_) {
    Deliver(*lane);
    lane->ring.Clear();
  }
  const uint32_t before = completed();
  for (uint32_t slot = 0; slot < depth(); slot++) {
    const Progress progress = std::exchange(trackers_[slot].progress, Progress::kUnsent);
    if (progress == Progress::kOverdue && failure_ == 0) {
      Complete(slot, -ETIMEDOUT);
    } else if (progress != Progress::kUnsent) {
      LaneOf(trackers_[slot]).Hold(slot);
    }
  }
  for (const auto& lane : lanes_) {
    while (failure_ != 0 && lane->has_backlog()) Complete(lane->TakeHeld(), -failure_);
  }
  loud_completed_ += completed() - before;
  if (!suspended_ && failure_ == 0) resets_++;
  suspended_ = true;
  *alarm_ns_ = 0;
}

void QueuePair::Resume(uint32_t epoch) {
  // In any other epoch, the next look suspends the pair again.
  if (epoch != epoch_ || failure_ != 0) return;
  for (const auto& lane : lanes_) lane->ring.Open();
  suspended_ = false;
}

void QueuePair::Exchange(const Wait& wait) {
  loud_completed_ = 0;
  Look();
  if (wait.mode == WaitMode::kPoll) Spin(Deadline(wait), [this] { Look(); });
  if (wait.mode == WaitMode::kSleep) Sleep(wait);
}

bool QueuePair::Satisfies(const Wait& wait) const {
  if (completed() == 0) return false;
  if (in_flight() == 0 || (wait.count != 0 && completed() >= wait.count)) return true;
  return loud_completed_ != 0 && (loud_completed_ >= wait.loud || !loud_->busy());
}

void QueuePair::Sleep(const Wait& wait) {
  while (!Satisfies(wait) && NowNs() < Deadline(wait)) {
    const bool loud = ExpectsInterrupt();
    if (!loud || PrepareInterrupt()) {
      pollfd interrupt{interrupt_, POLLIN, 0};
      WaitReadable({&interrupt, loud ? 1U : 0U}, Deadline(wait));
      system_calls_++;
      wakeups_++;
    }
    Look();
  }
}

// Returns false if there is work to do now. Else the next loud completion will make the eventfd readable.
bool QueuePair::PrepareInterrupt() {
  const auto idle = [this] { return controller_->epoch() == epoch_ && !loud_->ring.has_completion(); };
  if (!idle()) return false;
  // Some controllers repeat an interrupt, or hold the next one back, while entries are unacknowledged.
  loud_->ring.Acknowledge();
  // The eventfd is emptied before the last look at the queue, so that no completion falls between the two.
  eventfd_t count = 0;
  eventfd_read(interrupt_, &count);
  system_calls_++;
  return idle();
}

int QueuePair::PrepareSleep(const Wait& /*wait*/) {
  const auto can_send = [](const auto& lane) { return lane->has_backlog() && lane->ring.has_room(); };
  if (controller_->epoch() != epoch_ || std::ranges::any_of(lanes_, can_send)) return kReady;
  if (!ExpectsInterrupt()) return kNoDescriptor;
  return PrepareInterrupt() ? interrupt_ : kReady;
}

std::vector<QueuePair::Overdue> QueuePair::FindOverdue() {
  std::vector<Overdue> overdue;
  const int64_t now_ns = NowNs();
  for (uint32_t slot = 0; slot < depth(); slot++) {
    Tracker& tracker = trackers_[slot];
    if (tracker.progress == Progress::kUnsent) continue;
    if (tracker.progress == Progress::kSent) {
      tracker.progress = Progress::kTimed;
    } else if (now_ns - timed_since_ns_[slot] >= options_.timeout_ns) {
      const bool again = std::exchange(tracker.progress, Progress::kOverdue) == Progress::kOverdue;
      overdue.push_back({LaneOf(tracker).ring.shape().id, tracker.id, again});
      if (!again) timeouts_++;
    } else {
      continue;
    }
    timed_since_ns_[slot] = now_ns;
  }
  return overdue;
}

// No TypeScript runs any more when a worker is terminated, so this cannot abort or reset. It cuts off DMA instead, and
// the other threads then reset the controller.
void QueuePair::Drain() {
  const int64_t deadline_ns = NowNs() + options_.timeout_ns;
  for (const auto& lane : lanes_) {
    while (lane->ring.outstanding() != 0 && controller_->epoch() == epoch_) {
      if (NowNs() > deadline_ns || controller_->Broken()) return controller_->Stop(epoch_);
      SleepUntil(NowNs() + kDrainNapNs);
      Reap(*lane, [](uint32_t /*slot*/, int32_t /*result*/) {});
      lane->ring.Publish();
    }
  }
}

void QueuePair::AddCounters(Counters& counters) const {
  for (const auto& lane : lanes_) {
    counters["submissionDoorbells"] += static_cast<double>(lane->ring.submission_doorbells());
    counters["completionDoorbells"] += static_cast<double>(lane->ring.completion_doorbells());
  }
  counters["strayCompletions"] = static_cast<double>(stray_completions_);
  counters["timeouts"] = static_cast<double>(timeouts_);
  counters["resets"] = static_cast<double>(resets_);
}

}  // namespace qpair::vfio
