#include "aio/context.h"

#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#include <algorithm>

#include "system/error.h"

namespace qpair::aio {
namespace {

constexpr uint32_t kMostSlots = 1024;
constexpr uint32_t kFewestSlots = 32;
constexpr uint32_t kRingMagic = 0xa10a10a1;

}  // namespace

Context::Context() : slots_(kMostSlots), blocks_(kMostSlots), pointers_(kMostSlots) {
  found_.reserve(2 * size_t{kMostSlots});
  for (size_t index = 0; index < blocks_.size(); index++) pointers_[index] = &blocks_[index];
  for (; syscall(SYS_io_setup, slots_, &ring_) != 0; slots_ /= 2) {
    if (errno != EAGAIN || slots_ == kFewestSlots) Fail(errno, "io_setup");
  }
  // A sandbox that only emulates AIO has no ring.
  if (ring_->magic != kRingMagic || ring_->incompatible_features != 0) {
    syscall(SYS_io_destroy, ring_);
    Fail(ENOSYS, "io_setup");
  }
}

Context::~Context() { syscall(SYS_io_destroy, ring_); }

void Context::Stage(const Request& request, const File& file, bool may_wait, int event) {
  iocb block{};
  switch (request.op) {
    case Op::kRead:
      block.aio_lio_opcode = IOCB_CMD_PREAD;
      break;
    case Op::kWrite:
      block.aio_lio_opcode = IOCB_CMD_PWRITE;
      if (request.Has(kDurable)) block.aio_rw_flags = static_cast<int>(file.DurableFlag());
      break;
    case Op::kFlush:
      block.aio_lio_opcode = file.FlushesMetadata(request) ? IOCB_CMD_FSYNC : IOCB_CMD_FDSYNC;
      break;
    case Op::kTrim:
    case Op::kWriteZeroes:
      Fail(EINVAL, "not an operation of AIO");
  }
  block.aio_data = request.slot;
  block.aio_fildes = static_cast<uint32_t>(file.fd());
  if (MovesData(request.op)) {
    block.aio_buf = reinterpret_cast<uintptr_t>(request.data);
    block.aio_nbytes = request.length;
    block.aio_offset = static_cast<int64_t>(request.position);
    if (!may_wait) block.aio_rw_flags |= RWF_NOWAIT;
  }
  if (request.Has(kPriority)) {
    block.aio_flags = IOCB_FLAG_IOPRIO;
    block.aio_reqprio = kUrgentPriority;
  }
  if (event >= 0) {
    block.aio_flags |= IOCB_FLAG_RESFD;
    block.aio_resfd = static_cast<uint32_t>(event);
  }
  blocks_[staged_++] = block;
  in_flight_++;
}

// io_submit stops before a request that it refuses, and gives the reason only if that request is its first.
void Context::Submit() {
  for (uint32_t next = 0; next < staged_;) {
    system_calls_++;
    const long sent = syscall(SYS_io_submit, ring_, long{staged_ - next}, &pointers_[next]);
    if (sent > 0) {
      next += static_cast<uint32_t>(sent);
    } else {
      found_.push_back({blocks_[next++].aio_data, 0, sent < 0 ? -errno : -EAGAIN, 0});
    }
  }
  staged_ = 0;
}

void Context::Wait(uint32_t count, int64_t until_ns) {
  if (until_ns != kNever) RemoveTimerSlack();
  timespec remaining = until_ns == kNever ? timespec{} : RemainingTimespec(until_ns);
  const long wanted = std::min(count, in_flight_);
  const size_t before = found_.size();
  found_.resize(before + static_cast<size_t>(wanted));
  system_calls_++;
  const long got = syscall(SYS_io_getevents, ring_, wanted, wanted, found_.data() + before,
                           until_ns == kNever ? nullptr : &remaining);
  found_.resize(before + static_cast<size_t>(std::max(got, 0L)));
}

}  // namespace qpair::aio
