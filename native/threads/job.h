#pragma once

#include <cstdint>
#include <list>

#include "file/call.h"
#include "file/file.h"

namespace qpair {

class PoolClient;

struct PoolJob {
  PoolClient* client;
  // Null for a call.
  File* file;
  // The kernel's number for the file's drive.
  uint64_t drive;
  Request request;
  FileCall* call;
  // The jobs of one line run one at a time, in their order. It is 0 for a job that is in none.
  uint64_t line;
  // Its number among the jobs that `WriteBatcher` has run by themselves, or 0.
  uint64_t turn = 0;
  int32_t result = 0;
};

using PoolJobs = std::list<PoolJob>;

inline void MoveFirst(PoolJobs& from, PoolJobs& to) { to.splice(to.end(), from, from.begin()); }

}  // namespace qpair
