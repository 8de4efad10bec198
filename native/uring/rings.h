#pragma once

#include <array>
#include <cstdint>
#include <memory>
#include <optional>
#include <vector>

#include "file/file_table.h"
#include "nvme/command.h"
#include "queue/poll_watch.h"
#include "uring/buffer_table.h"
#include "uring/command_vectors.h"
#include "uring/fixed_files.h"
#include "uring/ring.h"

namespace qpair::uring {

enum class Polling : uint32_t { kNone, kDevice, kHybrid };

struct Config {
  // The size of each ring. A queue that polls has no more requests than this.
  uint32_t entries;
  Polling polling;
  // Not 0 if the requests are to be NVMe commands for this namespace.
  uint32_t namespace_id;
  // The most reads of a file, or NVMe commands, to have on a polled ring at once.
  uint32_t polled_depth;
  // Set if the kernel is to take the requests from the rings by itself.
  std::optional<SqThread> sq_thread;
};

// The setup flags of a ring that polls in this way.
uint32_t PollingFlags(Polling polling);

// What the rings tell the queue that owns them.
class Listener {
 public:
  virtual void Note(uint32_t file, Fallback fallback) = 0;

 protected:
  ~Listener() = default;
};

// The io_uring instances of a queue: one for loud requests, one for the quiet ones that are polled for, and one for the
// other quiet ones. Three are needed because an eventfd signals every completion of its ring, and IOPOLL applies to a
// whole ring. Each ring is made at its first request.
class Rings {
 public:
  // The loud ring signals the eventfd `event`.
  Rings(const Config& config, const Queue& owner, Listener& listener, int event);

  // Makes the ring that a request will take, and returns which it is. Returns nothing if there can be no ring for now,
  // and the thread pool may stand in.
  std::optional<Place> Choose(const Request& request, FileEntry& entry);
  // The chosen ring must not be full. With `by_worker`, none of the request's work is done within the submitting call.
  void Stage(const Request& request, FileEntry& entry, Place place, bool by_worker);

  // A shortcut for a loud read of a registered file into a registered buffer. Returns false for any other.
  bool StageCommonRead(const Request& request, const FileEntry& entry) {
    if (entry.fixed[0] == 0 || sends_commands()) return false;
    Lane& lane = *loud();
    if (lane.ring.full() || !IsWholeBlocks(request, entry) || !lane.buffers.Has(request.arena)) return false;
    Sqe& sqe = lane.ring.Next();
    sqe.opcode = kOpReadFixed;
    sqe.flags = kSqeFixedFile;
    sqe.fd = static_cast<int32_t>(entry.fixed[0] - 1);
    sqe.offset = request.position;
    sqe.address = reinterpret_cast<uintptr_t>(request.data);
    sqe.length = request.length;
    sqe.user_data = request.slot;
    sqe.buffer_index = static_cast<uint16_t>(request.arena);
    return true;
  }

  // Submits, and calls `complete(slot, result)` for what has finished.
  template <typename Complete>
  void Look(const Complete& complete) {
    const auto finish = [&](uint64_t user_data, int32_t result) {
      if (user_data > kSlotMask) [[unlikely]] {
        result = Interpret(user_data, result);
      }
      complete(static_cast<uint32_t>(user_data & kSlotMask), result);
    };
    // Quiet requests go first, so that the loud one that ends a batch also reaches the device last.
    if (Lane* polled = Find(Place::kPolledRing)) {
      const bool sends = polled->ring.has_unsent();
      polled->ring.Look(finish);
      if (sends && !polled->watch->NoteSubmission()) listener_.Note(only_file_, Fallback::kNoWatchdog);
    }
    if (Lane* quiet = Find(Place::kQuietRing)) quiet->ring.Look(finish);
    if (Lane* lane = loud()) {
      if (std::exchange(signalling_, false)) lane->ring.DisableSignal();
      lane->ring.Look(finish);
    }
  }

  // Has the next loud completion signal the eventfd. Returns false if one already waits.
  bool EnableSignal();
  void Release(FileEntry& entry);
  void Sweep();
  void Detach(const Arena& arena);
  uint64_t TakeSystemCalls() {
    uint64_t calls = 0;
    for (const auto& lane : lanes_) calls += lane ? lane->ring.TakeSystemCalls() : 0;
    return calls;
  }

  // The ring must have been chosen before.
  Ring& At(Place place) const { return Find(place)->ring; }
  uint32_t loud_in_flight() const { return loud() != nullptr ? loud()->ring.in_flight() : 0; }
  bool polls() const { return config_.polling != Polling::kNone; }
  bool has_sq_thread() const { return config_.sq_thread.has_value(); }
  bool sends_commands() const { return config_.namespace_id != 0; }

 private:
  // An entry's user data has its slot in the low bits, then three flags, and for an NVMe command its length.
  static constexpr uint64_t kSlotMask = (1U << 29) - 1;

  struct Lane {
    template <typename... RingArguments>
    explicit Lane(Place place, const RingArguments&... arguments)
        : place(place), ring(arguments...), buffers(ring), files(ring) {}
    const Place place;
    Ring ring;
    BufferTable buffers;
    FixedFiles files;
    // For a polled ring.
    std::optional<PollWatch> watch;
  };

  // Linux 6.1 and 6.12 refuse a registered buffer unless each page's part of the transfer is whole blocks.
  static bool IsWholeBlocks(const Request& request, const FileEntry& entry) {
    const uintptr_t block_mask = (uintptr_t{1} << entry.settings.block_shift) - 1;
    return !entry.settings.direct || (reinterpret_cast<uintptr_t>(request.data) & block_mask) == 0;
  }

  // These two return null for a ring that has not been made.
  Lane* Find(Place place) const { return lanes_[static_cast<size_t>(place)].get(); }
  Lane* loud() const { return Find(Place::kLoudRing); }
  bool MayPoll(const Request& request, FileEntry& entry);
  std::unique_ptr<Lane> MakeLane(Place place);
  const Ring* SiblingFor(Place place) const;
  bool Registered(Lane& lane, const Request& request, FileEntry& entry);
  Sqe& NameFile(Lane& lane, FileEntry& entry, Sqe& sqe);
  void StageCommand(Lane& lane, const Request& request, FileEntry& entry);
  int32_t Interpret(uint64_t user_data, int32_t result);
  int32_t InterpretInvalid(uint64_t user_data);

  const Config config_;
  const Queue& owner_;
  Listener& listener_;
  const int event_;
  // Only if it sends commands.
  std::optional<CommandVectors> vectors_;
  std::array<std::unique_ptr<Lane>, kRingCount> lanes_;
  // By slot: the data of an NVMe deallocate command.
  std::vector<nvme::Range> ranges_;
  // By slot: the polled ring has just refused this transfer, so its next try takes the other.
  std::vector<bool> refused_;
  // By slot: this NVMe command has just failed with EINVAL, though its namespace had a path.
  std::vector<bool> invalid_;
  // A queue that polls or sends commands has only one file.
  uint32_t only_file_ = kNoFile;
  int only_fd_ = -1;
  bool signalling_ = false;
  int64_t retry_ring_ns_ = 0;
  // When the present run of commands that fail with EFAULT began, or 0, and when the last of them failed.
  int64_t first_fault_ns_ = 0;
  int64_t last_fault_ns_ = 0;
};

}  // namespace qpair::uring
