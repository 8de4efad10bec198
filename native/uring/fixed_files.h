#pragma once

#include <cstdint>
#include <vector>

#include "uring/ring.h"

namespace qpair::uring {

// The files that one ring has registered.
class FixedFiles {
 public:
  explicit FixedFiles(Ring& ring) : ring_(ring) {
    // An older kernel keeps a file that has been unregistered until all the ring's earlier requests are over. A slow
    // drive would then keep another's file system busy. The change came one release before this feature.
    if ((ring.features() & kFeatureRwAttributes) == 0) return;
    const ResourceTable table{kEntries, kResourceSparse, 0, 0, 0};
    if (ring.Register(kRegisterFiles2, &table, sizeof(table)) != 0) return;
    has_table_ = true;
    for (uint32_t place = kEntries; place > 0; place--) free_.push_back(place);
  }
  FixedFiles(const FixedFiles&) = delete;
  FixedFiles& operator=(const FixedFiles&) = delete;
  // A closed ring is torn down some time later, and its files would keep their mounts busy until then.
  ~FixedFiles() {
    if (has_table_ && free_.size() < kEntries) ring_.Register(kUnregisterFiles, nullptr, 0);
  }

  // Returns the file's index plus one, or 0 if there is no room.
  uint32_t Add(int fd) {
    if (free_.empty() || !Update(free_.back(), fd)) return 0;
    const uint32_t place = free_.back();
    free_.pop_back();
    return place;
  }

  void Remove(uint32_t place) {
    Update(place, -1);
    free_.push_back(place);
  }

 private:
  // The kernel refuses a table that is larger than the limit on open files.
  static constexpr uint32_t kEntries = 64;

  bool Update(uint32_t place, int fd) {
    ResourceUpdate update{};
    update.offset = place - 1;
    update.data = reinterpret_cast<uintptr_t>(&fd);
    return ring_.Register(kRegisterFilesUpdate, &update, 1) == 0;
  }

  Ring& ring_;
  bool has_table_ = false;
  std::vector<uint32_t> free_;
};

}  // namespace qpair::uring
