#include "system/priority.h"

#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <atomic>

#include "system/error.h"

namespace qpair {
namespace {

// IOPRIO_WHO_PROCESS. With the id 0 it means the calling thread, as PRIO_PROCESS does.
constexpr int kWhoProcess = 1;

std::atomic<bool> any_changed{false};

}  // namespace

void SetIoPriority(uint16_t priority) {
  any_changed = true;
  Check(syscall(SYS_ioprio_set, kWhoProcess, 0, int{priority}), "ioprio_set");
}

// The kernel keeps the sum within the range of nice values.
void AddNice(int increment) {
  any_changed = true;
  Check(setpriority(PRIO_PROCESS, 0, getpriority(PRIO_PROCESS, 0) + increment), "setpriority");
}

std::optional<Priorities> ChangedPriorities() {
  if (!any_changed) return std::nullopt;
  return Priorities{getpriority(PRIO_PROCESS, 0), static_cast<int>(syscall(SYS_ioprio_get, kWhoProcess, 0))};
}

}  // namespace qpair
