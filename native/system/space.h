#pragma once

#include <cstdint>

namespace qpair {

// The bytes that the file's file system could still give it; -1 if it does not say. Only root can use its reserve.
int64_t FreeBytes(int fd, bool with_reserve);

// How much of a range has no space yet. Where the file system has no map of it, this is the least that it can be.
int64_t MissingBytes(int fd, uint64_t position, uint64_t length);

}  // namespace qpair
