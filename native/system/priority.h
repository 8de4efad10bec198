#pragma once

#include <cstdint>
#include <optional>
#include <utility>

// A thread's own priorities. Every thread that it starts afterwards inherits them, as do the kernel's threads for its
// rings.
namespace qpair {

// A nice value, and an I/O priority.
using Priorities = std::pair<int, int>;

// These two change the calling thread, or throw.
void SetIoPriority(uint16_t priority);
void AddNice(int increment);

// The calling thread's priorities. It gives nothing, and makes no system call, until some thread has changed its own.
std::optional<Priorities> ChangedPriorities();

}  // namespace qpair
