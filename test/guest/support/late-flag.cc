// Puts a ring in the state that arm64 allows: a request has finished while the eventfd was off, and the flag that says
// so does not show yet. Prints whether a thread would then sleep, first trusting the flag and then not.
#include <atomic>
#include <cstdio>
#include <fstream>
#include <string>

#include "uring/ring.h"

namespace {

using namespace qpair;
using namespace qpair::uring;

// The flags of this process's only ring. The kernel puts them at the same offset in every ring.
uint32_t* FindSqFlags() {
  std::ifstream maps("/proc/self/maps");
  std::string line;
  while (std::getline(maps, line)) {
    if (line.find(" 00000000 ") == std::string::npos || line.find("[io_uring]") == std::string::npos) continue;
    Params params{};
    const Descriptor sample(static_cast<int>(Check(syscall(kSetupCall, 1, &params), "io_uring_setup")));
    // NOLINTNEXTLINE(performance-no-int-to-ptr): the address comes from the kernel as text.
    return reinterpret_cast<uint32_t*>(std::stoull(line, nullptr, 16) + params.sq.flags);
  }
  Fail(ENOENT, "the ring's mapping");
}

const char* Outcome(bool weakly_ordered) {
  Ring ring(1, 0);
  const Descriptor signal = Descriptor::Event();
  const int signal_fd = signal.get();
  if (const int error = ring.Register(kRegisterEventFd, &signal_fd, 1)) Fail(error, "io_uring_register");

  const Descriptor source(Check(eventfd(0, 0), "eventfd"));
  eventfd_t value = 0;
  Sqe& sqe = ring.Next();
  sqe.opcode = kOpRead;
  sqe.fd = source.get();
  sqe.address = reinterpret_cast<uintptr_t>(&value);
  sqe.length = sizeof(value);
  ring.Look([](uint64_t /*user_data*/, int32_t /*result*/) {});
  eventfd_write(source.get(), 1);
  if ((std::atomic_ref(*FindSqFlags()).fetch_and(~kSqTaskRun) & kSqTaskRun) == 0) return "unflagged";

  return ring.EnableSignal(weakly_ordered) && eventfd_read(signal_fd, &value) != 0 ? "sleeps" : "wakes";
}

}  // namespace

int main() {
  try {
    for (const bool weakly_ordered : {false, true}) std::puts(Outcome(weakly_ordered));
  } catch (const std::exception& error) {
    std::puts(error.what());
    return 1;
  }
}
