#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <vector>

#include "queue/queue.h"
#include "vfio/controller.h"
#include "vfio/ring.h"

namespace qpair::vfio {

struct QueuePairOptions {
  uint32_t depth;
  uint32_t namespace_id;
  uint32_t block_shift;
  uint32_t max_transfer_bytes;
  bool can_deallocate;
  // Which lanes it should have. At least one is true.
  bool has_loud_lane;
  bool has_quiet_lane;
  // The controller's limits.
  uint32_t queue_count;
  uint32_t min_queue_entries;
  uint32_t max_queue_entries;
  uint32_t doorbell_stride_bytes;
  int64_t timeout_ns;
};

// The user-space NVMe driver's I/O path for one disk. It builds commands, rings doorbells and reaps completions with no
// lock, and makes system calls only to sleep and to map an arena for DMA.
//
// Interrupts are turned on or off for a whole completion queue, so there are up to two lanes, each a submission queue,
// its completion queue and a backlog. Loud requests take the lane with an MSI-X vector, and quiet requests the lane
// without. A lane that stands alone takes both. Requests wait in the backlog while their submission queue is full, and
// from a reset until Resume().
class QueuePair final : public Queue {
 public:
  struct Lane {
    Lane(const Controller& controller, const RingShape& shape, uint32_t depth)
        : ring(controller, shape), backlog(std::bit_ceil(depth)) {}

    bool has_backlog() const { return backlog_head != backlog_tail; }
    bool busy() const { return ring.outstanding() != 0 || has_backlog(); }
    void Hold(uint32_t slot) { backlog[backlog_tail++ & (backlog.size() - 1)] = slot; }
    uint32_t TakeHeld() { return backlog[backlog_head++ & (backlog.size() - 1)]; }

    Ring ring;
    uint32_t backlog_head = 0;
    uint32_t backlog_tail = 0;
    std::vector<uint32_t> backlog;
  };

  struct Overdue {
    uint32_t queue_id;
    uint32_t command_id;
    // It was overdue once before, and so has outlasted its abort.
    bool again;
  };

  QueuePair(std::shared_ptr<Controller> controller, const QueuePairOptions& options);

  // The loud lane comes first. If both are wanted and the controller has only one queue left, it stands alone.
  const std::vector<std::unique_ptr<Lane>>& lanes() const { return lanes_; }
  // The first lane's vector, if it is loud.
  std::optional<uint32_t> vector() const { return lease_.seat().vector; }
  // The time at which the watchdog (lib/backends/vfio/watchdog.ts) must next run. Every wait ends by then. Suspend()
  // sets it to 0 after a reset, so that the watchdog creates the queues again at once.
  const std::shared_ptr<double>& alarm_ns() const { return alarm_ns_; }
  // True while the rings are empty and wait to be created at the controller.
  bool suspended() const { return suspended_; }
  // Says that the rings were created in `epoch`.
  void Resume(uint32_t epoch);
  // A command's time runs from the first call that finds it in flight, so that sending one reads no clock.
  std::vector<Overdue> FindOverdue();

  void Drain() override;

 private:
  class SeatLease {
   public:
    SeatLease(Controller& controller, const QueuePairOptions& options)
        : controller_(controller),
          seat_(controller.TakeSeat(options.queue_count, options.has_loud_lane && options.has_quiet_lane ? 2 : 1,
                                    options.has_loud_lane)) {}
    SeatLease(const SeatLease&) = delete;
    SeatLease& operator=(const SeatLease&) = delete;
    ~SeatLease() { controller_.LeaveSeat(seat_); }

    const Controller::Seat& seat() const { return seat_; }

   private:
    Controller& controller_;
    Controller::Seat seat_;
  };

  enum class Progress : uint8_t { kUnsent, kSent, kTimed, kOverdue };

  // All that a completion needs, found from its id with no pointer to follow. Eight share a cache line.
  struct Tracker {
    int32_t result;
    uint16_t id;
    Progress progress;
    bool quiet;
  };
  static_assert(sizeof(Tracker) == 8);

  void Stage(const Request& request) override;
  void SendStaged() override { Look(); }
  void Exchange(const Wait& wait) override;
  int PrepareSleep(const Wait& wait) override;
  void Attach(const std::shared_ptr<Arena>& arena) override;
  void Detach(const Arena& arena) override;
  void AddCounters(Counters& counters) const override;

  Lane& LaneOf(const Tracker& tracker) const { return *(tracker.quiet ? quiet_ : loud_); }
  void Send(Lane& lane, uint32_t slot);
  void Look();
  void Serve(Lane& lane);
  template <typename Finish>
  void Reap(Lane& lane, const Finish& finish);
  void Deliver(Lane& lane);
  void Suspend();
  void Sleep(const Wait& wait);
  bool Satisfies(const Wait& wait) const;
  bool ExpectsInterrupt() const { return interrupt_ != kNoDescriptor && loud_->busy(); }
  bool PrepareInterrupt();
  int64_t Deadline(const Wait& wait) const { return std::min(wait.until_ns, TimeFromDouble(*alarm_ns_)); }

  // Declared first, so that it is released last.
  std::shared_ptr<Controller> controller_;
  SeatLease lease_;

  // The members from here to `options_` are used for every request, so they are kept together. Of the three arrays, a
  // completion touches only `trackers_`. `commands_` keeps each command for a backlog or a resend after a reset.
  alignas(64) std::vector<Tracker> trackers_;
  std::vector<Command> commands_;
  // By arena: what to add to a pointer to get the controller's address for it.
  std::vector<uint64_t> address_offsets_;
  Lane* loud_ = nullptr;
  Lane* quiet_ = nullptr;
  uint32_t epoch_;
  uint32_t loud_completed_ = 0;
  uint32_t list_bytes_;
  std::byte* list_data_ = nullptr;
  uint64_t list_address_ = 0;
  QueuePairOptions options_;

  // Cold.
  std::vector<int64_t> timed_since_ns_;
  // For each slot, room for a PRP list or a range to deallocate.
  DmaRegion lists_;
  std::vector<std::unique_ptr<Lane>> lanes_;
  std::map<uint32_t, DmaRegion> regions_;
  std::shared_ptr<double> alarm_ns_ = std::make_shared<double>(0);
  // The eventfd of the vector, if there is one.
  int interrupt_ = kNoDescriptor;
  int failure_ = 0;
  bool suspended_ = true;
  uint64_t stray_completions_ = 0;
  uint64_t timeouts_ = 0;
  uint64_t resets_ = 0;
};

}  // namespace qpair::vfio
