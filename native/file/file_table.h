#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "file/drive.h"
#include "file/file.h"

namespace qpair {

class FileQueue;

// These two mirror `Serving` and `FALLBACK_WARNINGS` in lib/backends/file/.
enum class Engine : uint32_t {
  kRing,
  kAio,
  // The thread pool, for every request.
  kThreads,
  // The thread pool in place of a ring that cannot be had. What needs no thread gets none.
  kStandIn,
  // A blocking call on the queue's own thread.
  kSync
};
enum class Fallback : uint32_t {
  kUnregistered = 1,
  kRingless = 2,
  kUnfixedCommands = 4,
  kUnpolledWrites = 8,
  kNoWatchdog = 16,
  kPastPolledDepth = 32,
  kNoAsyncDirect = 64
};

// How a queue serves a file.
struct FileSettings {
  Engine engine;
  bool direct;
  // Whether io_uring would wait for the file system within the submitting call, as it does for FUSE.
  bool sleeps;
  // The unit of direct I/O.
  uint32_t block_shift;
};

// Where a request is, once a queue has taken it. The rings come first.
constexpr size_t kRingCount = 3;
enum class Place : uint8_t { kLoudRing, kQuietRing, kPolledRing, kLoudAio, kQuietAio, kPool, kHeld, kCount };

struct FileCounts {
  uint64_t wakeups = 0;
  uint64_t system_calls = 0;
  uint64_t unregistered = 0;
  uint64_t unpolled = 0;
  uint64_t ringless = 0;
  uint64_t held = 0;
};

// An open file, and what its queue keeps about it. It belongs to one thread.
struct FileEntry {
  FileEntry(uint32_t id, OpenedFile opened) : id(id), file(std::move(opened)) {}

  uint32_t& At(Place place) { return places[static_cast<size_t>(place)]; }
  bool IsBuffered(const Request& request, Op op) const { return !settings.direct && request.op == op; }
  void RequireIdle() const {
    if (in_flight > 0) Fail(EBUSY, "the file has requests in flight");
  }

  const uint32_t id;
  // The queue that serves it, if any does.
  FileQueue* queue = nullptr;
  std::shared_ptr<Drive> drive;
  FileSettings settings{};
  uint32_t in_flight = 0;
  // How many unfinished calls, such as fstat, use its descriptor. They do not depend on which queue serves it.
  uint32_t calls = 0;
  std::array<uint32_t, static_cast<size_t>(Place::kCount)> places{};
  // How many requests it has sent to a ring, and for each ring its place among the registered files plus one, or 0.
  uint64_t ring_requests = 0;
  std::array<uint32_t, kRingCount> fixed{};
  // When the newest read and write that are over were sent, by the coarse clock.
  int64_t read_ns = 0;
  int64_t written_ns = 0;
  // A write may set the time of modification at any moment until it is over.
  uint32_t writing = 0;
  // The latest time at which the file is known to have changed, and when its inode was last asked about that.
  int64_t changed_ns = 0;
  int64_t asked_ns = 0;
  // How many more of its submissions may wait in the same system call.
  uint32_t joint_waits = 0;
  // Set once its file system has refused RWF_NOWAIT.
  bool always_waits = false;
  // Set by the call that opened it, if nothing can have been written through it.
  bool is_read_only = false;
  // Bits of `Fallback`.
  uint32_t fallbacks = 0;
  FileCounts counts;
  File file;
};

// The open files of one thread, by the numbers that a request table's file column holds.
class FileTable {
 public:
  FileEntry& Add(OpenedFile opened) {
    if (free_.empty()) {
      free_.push_back(static_cast<uint32_t>(entries_.size()));
      entries_.emplace_back();
    }
    const uint32_t id = free_.back();
    entries_[id] = std::make_unique<FileEntry>(id, std::move(opened));
    free_.pop_back();
    return *entries_[id];
  }

  FileEntry* Find(uint32_t id) const { return id < entries_.size() ? entries_[id].get() : nullptr; }

  FileEntry& Get(uint32_t id) const {
    FileEntry* entry = Find(id);
    if (entry == nullptr) Fail(EBADF, "no such file");
    return *entry;
  }

  // The queue is gone, and another may get its address.
  void Forget(const FileQueue& queue) {
    for (const auto& entry : entries_) {
      if (entry && entry->queue == &queue) entry->queue = nullptr;
    }
  }

  std::unique_ptr<FileEntry> Remove(uint32_t id) {
    Get(id).RequireIdle();
    if (entries_[id]->calls > 0) Fail(EBUSY, "the file has calls in flight");
    free_.push_back(id);
    entries_[id]->drive.reset();
    return std::move(entries_[id]);
  }

 private:
  std::vector<std::unique_ptr<FileEntry>> entries_;
  std::vector<uint32_t> free_;
};

}  // namespace qpair
