#pragma once

#include <algorithm>
#include <cstdint>
#include <map>
#include <memory>
#include <string>
#include <vector>

#include "memory/arena.h"
#include "queue/table.h"
#include "system/clock.h"

namespace qpair {

// A request, copied out of the table and checked: `data` spans `length` bytes of an attached arena.
struct Request {
  uint64_t position;
  std::byte* data;  // Null unless the operation moves data.
  uint32_t length;
  uint32_t slot;
  uint32_t arena;
  uint32_t flags;
  uint32_t mark;
  // For kWriteZeroes: the whole MiB from its position to the end of the caller's range, of which it may be one piece.
  uint32_t range_mib;
  Op op;

  bool Has(uint32_t flag) const { return (flags & flag) != 0; }
};

// The I/O priority of a request that has kPriority: the lowest level of the real-time class.
constexpr uint16_t kUrgentPriority = 1U << 13 | 7U;

// See `Wait` in lib/base/request.ts.
struct Wait {
  WaitMode mode;
  uint32_t loud;
  uint32_t count;
  int64_t until_ns;
  // In a queue of several files, the one that is waited for.
  uint32_t file;
};

constexpr uint32_t kNoFile = UINT32_MAX;

using Counters = std::map<std::string, double>;

// What every native backend shares: checking requests, tracking slots, and keeping memory alive under I/O.
// A queue belongs to one thread. Its owner calls Drain() before destroying it.
class Queue {
 public:
  // Results of Arm() other than a descriptor, as in lib/backends/backend.ts.
  static constexpr int kNoDescriptor = -1;
  static constexpr int kReady = -2;

  explicit Queue(uint32_t depth, uint32_t max_depth = kMaxDepth);
  Queue(const Queue&) = delete;
  Queue& operator=(const Queue&) = delete;
  virtual ~Queue() = default;

  // `Backend.enter` and `Backend.arm`, with their arguments and results in the table's header.
  void Enter();
  int Arm();
  // Returns once the device can no longer touch the memory of any request.
  virtual void Drain();
  // Lets go of the retired arenas that no request uses.
  void SweepArenas();
  // Lets go of the arena unless a request in flight uses it. The next request on it attaches it afresh.
  void ReleaseIdleArena(uint32_t id);

  Counters ReadCounters() const;
  const Table& table() const { return table_; }

 protected:
  // Takes a request, to be sent by the Exchange() that follows. If this throws, the request fails with that errno.
  virtual void Stage(const Request& request) = 0;
  // Sends what is staged, ahead of the requests that this Enter() has yet to stage. It may complete some, as
  // Exchange().
  virtual void SendStaged() {}
  // Sends what is staged, quiet requests before loud ones, waits, and calls Complete() for each request that has
  // finished. It does not throw.
  virtual void Exchange(const Wait& wait) = 0;
  virtual int PrepareSleep(const Wait& wait) = 0;
  // Called before the first request on an arena, and after the last. If Attach() throws, the request fails.
  virtual void Attach(const std::shared_ptr<Arena>& /*arena*/) {}
  virtual void Detach(const Arena& /*arena*/) {}
  virtual void AddCounters(Counters& /*counters*/) const {}
  // Called at the end of Enter() and Arm().
  virtual void Settle(const Wait& /*wait*/) {}

  // `slot` must be in flight.
  void Complete(uint32_t slot, int32_t result) {
    slot_arenas_[slot] = kIdle;
    in_flight_--;
    table_.results[slot] = result;
    table_.completions[completed_++] = slot;
  }

  // Calls `look` until a request completes or the time has come. It returns early now and then, so that a worker
  // whose device has stalled can still be terminated.
  template <typename Look>
  void Spin(int64_t until_ns, const Look& look) {
    const int64_t end_ns = std::min(until_ns, NowNs() + kLongestSpinNs);
    while (completed_ == 0 && NowNs() < end_ns) {
      RelaxCpu();
      look();
    }
  }

  uint32_t depth() const { return depth_; }
  uint32_t in_flight() const { return in_flight_; }
  // How many requests this Enter() has completed so far.
  uint32_t completed() const { return completed_; }

  uint64_t wakeups_ = 0;
  uint64_t system_calls_ = 0;

 private:
  static constexpr int64_t kLongestSpinNs = 10'000'000;
  static constexpr uint32_t kIdle = UINT32_MAX;
  static constexpr uint32_t kNoArena = UINT32_MAX - 1;

  void TakeInOrder(uint32_t count);
  void Take(uint32_t slot);
  void ExchangeBesideOthers(Wait wait);
  Wait ReadWait() const;
  Request ReadRequest(uint32_t slot);
  const Arena& AttachedArena(uint32_t id);

  Table table_;
  uint32_t depth_;
  uint32_t in_flight_ = 0;
  uint32_t completed_ = 0;
  uint64_t seen_retirements_ = 0;
  // For each slot up to the highest that has been used: kIdle, kNoArena, or the arena that its request uses.
  std::vector<uint32_t> slot_arenas_;
  std::vector<std::shared_ptr<Arena>> arenas_;
};

}  // namespace qpair
