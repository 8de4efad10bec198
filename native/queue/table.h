#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>

#include "queue/operations.h"
#include "system/mapping.h"

namespace qpair {

// The numbers and the layout here mirror lib/base/request.ts, which says what they mean.
enum class WaitMode : uint32_t { kLook, kPoll, kSleep };
constexpr uint32_t kDurable = 1;
constexpr uint32_t kQuiet = 2;
constexpr uint32_t kCached = 4;
constexpr uint32_t kBlocking = 8;
constexpr uint32_t kAtCursor = 16;
constexpr uint32_t kWithMetadata = 32;
constexpr uint32_t kCall = 64;
constexpr uint32_t kOrdered = 128;
constexpr uint32_t kFirst = 256;
constexpr uint32_t kLast = 512;
constexpr uint32_t kPriority = 1024;
constexpr uint32_t kMarks = 3;
constexpr uint32_t kMaxDepth = 4096;
constexpr uint32_t kSharedSlots = 1'000'000;

constexpr int32_t StatusResult(uint32_t nvme_status) { return -static_cast<int32_t>(0x10000 + (nvme_status & 0x7fff)); }

struct Header {
  double submit_count;
  double mode;
  double loud;
  double count;
  double until_ns;
  double now_ns;
  double completed_count;
  // Not 0 while a file has taken a fallback that JavaScript has not heard of.
  double fallbacks;
  double file;
  double reserved[7];
};
static_assert(sizeof(Header) == 128);

// The memory that a queue shares with JavaScript. Nothing read from it is trusted.
struct Table {
  static constexpr size_t kIntColumns = 10;

  explicit Table(uint32_t depth)
      : memory(std::make_shared<Mapping>(sizeof(Header) + depth * (sizeof(double) + kIntColumns * sizeof(uint32_t)),
                                         MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE)),
        header(memory->At<Header>(0)),
        positions(memory->At<double>(sizeof(Header))),
        lengths(memory->At<uint32_t>(sizeof(Header) + depth * sizeof(double))),
        arenas(lengths + depth),
        offsets(arenas + depth),
        ops(offsets + depth),
        flags(ops + depth),
        marks(flags + depth),
        files(marks + depth),
        results(reinterpret_cast<int32_t*>(files + depth)),
        submissions(reinterpret_cast<uint32_t*>(results + depth)),
        completions(submissions + depth) {
    // Most of a shared table is never used, and a huge page in each column would make it resident.
    if (depth > kMaxDepth) madvise(memory->data(), memory->size(), MADV_NOHUGEPAGE);
  }

  std::shared_ptr<Mapping> memory;
  Header* header;
  double* positions;
  uint32_t* lengths;
  uint32_t* arenas;
  uint32_t* offsets;
  uint32_t* ops;
  uint32_t* flags;
  uint32_t* marks;
  uint32_t* files;
  int32_t* results;
  uint32_t* submissions;
  uint32_t* completions;
};

}  // namespace qpair
