#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <vector>

#include "nvme/command.h"
#include "queue/poll_watch.h"
#include "threads/thread_queue.h"
#include "uring/buffer_table.h"
#include "uring/ring.h"

namespace qpair::uring {

enum class Kind : uint32_t { kFile, kBlock, kNvme };
enum class Polling : uint32_t { kNone, kDevice, kHybrid };

// Bits of `Header::fallbacks`, as in lib/backends/file/uring.ts.
enum class Fallback : uint32_t {
  kUnregistered = 1,
  kRingless = 2,
  kUnfixedCommands = 4,
  kUnpolledWrites = 8,
  kNoWatchdog = 16,
  kUnpolledReads = 32
};

struct Config {
  int fd;
  uint32_t depth;
  Kind kind;
  Polling polling;
  bool direct;
  // For Kind::kNvme.
  uint32_t namespace_id;
  // The unit of direct I/O.
  uint32_t block_shift;
  // The most requests on a file to have on a polled ring at once.
  uint32_t polled_depth;
};

// The setup flags of a ring that polls in this way.
uint32_t PollingFlags(Polling polling);

// Serves a file, a block device or an NVMe namespace through two io_uring instances, one for loud requests and one for
// quiet ones. Two are needed because an eventfd signals every completion of its ring, and IOPOLL applies to a whole
// ring. A quiet request that cannot be polled uses the loud ring.
//
// Each ring is created at its first request, and freed by Park(). For files and block devices, the thread pool takes
// trims and writes flagged kCached. Unless the queue polls the device, it also stands in while no ring can be created.
class UringQueue final : public ThreadQueue {
 public:
  explicit UringQueue(const Config& config);

  // Frees the rings and their locked memory, unless requests are in flight.
  void Park();

 private:
  struct Lane {
    Lane(uint32_t depth, uint32_t flags, bool any_thread) : ring(depth, flags, any_thread), buffers(ring) {}
    Ring ring;
    BufferTable buffers;
    // For a polled ring.
    std::optional<PollWatch> watch;
  };

  void Stage(const Request& request) override;
  int PrepareSleep(const Wait& wait) override;
  void Detach(const Arena& arena) override;
  void AddCounters(Counters& counters) const override;
  void Look() override;
  void Sleep(const Wait& wait) override;

  void Note(Fallback fallback);
  static uint32_t InLane(const std::unique_ptr<Lane>& lane) { return lane ? lane->ring.in_flight() : 0; }
  static bool NeedsThread(const Request& request);
  bool UsesQuietRing(const Request& request);
  bool MayPollFile(const Request& request);
  std::unique_ptr<Lane> MakeLane(bool quiet);
  bool Registered(Lane& lane, const Request& request);
  void StageTransfer(Lane& lane, const Request& request, bool polled);
  void StageCommand(Lane& lane, const Request& request);
  int32_t CommandResult(uint64_t user_data, int32_t result);

  Config config_;
  std::unique_ptr<Lane> loud_;
  std::unique_ptr<Lane> quiet_;
  // By slot: the data of an NVMe deallocate command.
  std::vector<nvme::Range> ranges_;
  // By slot: the polled ring has just refused this transfer, so its next try takes the other.
  std::vector<bool> refused_;
  // The bytes that the coming submission may copy through the page cache on this thread.
  uint64_t inline_bytes_ = 0;
  bool signalling_ = false;
  int64_t retry_ring_ns_ = 0;
  uint32_t fallbacks_ = 0;
  uint64_t unregistered_ = 0;
  uint64_t ringless_ = 0;
  uint64_t unpolled_ = 0;
};

}  // namespace qpair::uring
