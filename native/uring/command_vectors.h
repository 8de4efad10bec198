#pragma once

#include <sys/mman.h>
#include <sys/uio.h>

#include <bit>
#include <cstddef>
#include <cstdint>

#include "system/error.h"

namespace qpair::uring {

// An iovec for each slot, through which an NVMe command names memory that is not a registered buffer.
//
// A command that finds no tag is sent by one of io_uring's workers. On x86-64, the NVMe driver takes some workers for
// 32-bit callers, and cuts the command's address to 32 bits. Node's own heap lies below 4 GiB, so the drive could then
// read or overwrite that. The vectors therefore start at a multiple of 4 GiB. What is left of their addresses is in
// the lowest pages, which are never mapped, and the command fails with EFAULT before it reaches the drive.
class CommandVectors {
 public:
  explicit CommandVectors(uint32_t slots) : size_(slots * sizeof(iovec)) {
    // The kernel takes the hint if that place is free. The search goes down from where it would map without one.
    uintptr_t hint = 0;
    do {
      void* address =
          mmap(std::bit_cast<void*>(hint), size_, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
      if (address == MAP_FAILED) Fail(errno, "mmap");
      const auto start = reinterpret_cast<uintptr_t>(address);
      if (start % kAlignment == 0) {
        vectors_ = static_cast<iovec*>(address);
        return;
      }
      munmap(address, size_);
      hint = hint == 0 ? start - start % kAlignment : hint - kAlignment;
    } while (hint != 0);
    Fail(ENOMEM, "no free multiple of 4 GiB in the address space");
  }
  CommandVectors(const CommandVectors&) = delete;
  CommandVectors& operator=(const CommandVectors&) = delete;
  ~CommandVectors() { munmap(vectors_, size_); }

  // The kernel may read the vector at any time until the slot's command completes.
  const iovec* Set(uint32_t slot, iovec memory) { return &(vectors_[slot] = memory); }

 private:
#if defined(__x86_64__)
  static constexpr size_t kAlignment = size_t{1} << 32;
#else
  // Elsewhere no address is cut, and an address space may have few multiples of 4 GiB.
  static constexpr size_t kAlignment = 1;
#endif

  const size_t size_;
  iovec* vectors_ = nullptr;
};

}  // namespace qpair::uring
