#pragma once

#include <cstdint>

namespace qpair {

// The bytes that the file's file system could still give it; -1 if it does not say. Only root can use its reserve.
int64_t FreeBytes(int fd, bool with_reserve);

// The bytes of a range that have space, written or not; -1 if the file system does not say.
int64_t AllocatedBytes(int fd, uint64_t position, uint64_t length);

}  // namespace qpair
