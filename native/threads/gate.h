#pragma once

#include <cstddef>
#include <cstdint>
#include <unordered_map>

#include "threads/job.h"

namespace qpair {

// Lets at most `limit` jobs of each key through at a time. The others wait in the order of their arrival.
class Gate {
 public:
  explicit Gate(size_t limit) : limit_(limit) {}

  // Moves the first job of `from` to `to`, unless it must wait.
  void Enter(uint64_t key, PoolJobs& from, PoolJobs& to) {
    Line& line = lines_[key];
    MoveFirst(from, line.count++ < limit_ ? to : line.waiting);
  }

  // A job that had passed is over. If another waits, that one moves to `to`.
  void Leave(uint64_t key, PoolJobs& to) {
    const auto found = lines_.find(key);
    Line& line = found->second;
    if (!line.waiting.empty()) MoveFirst(line.waiting, to);
    if (--line.count == 0) lines_.erase(found);
  }

  bool empty() const { return lines_.empty(); }

 private:
  struct Line {
    // It counts the waiting jobs too.
    size_t count = 0;
    PoolJobs waiting;
  };

  const size_t limit_;
  std::unordered_map<uint64_t, Line> lines_;
};

}  // namespace qpair
