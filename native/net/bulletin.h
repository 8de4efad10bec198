#pragma once

#include <atomic>
#include <cstdint>
#include <map>
#include <mutex>
#include <string>
#include <utility>

namespace qpair {

// Notices that every thread of the process can read, each under a number that is never used again. It is thread-safe.
class Bulletin {
 public:
  // Never destroyed: other threads may still use it while the process exits.
  static Bulletin& Get() {
    static auto* bulletin = new Bulletin;
    return *bulletin;
  }

  // Rises with each change.
  uint64_t version() const { return version_; }

  void Post(std::string text) {
    const std::lock_guard lock(mutex_);
    notices_.emplace(++version_, std::move(text));
  }

  void Withdraw(uint64_t number) {
    const std::lock_guard lock(mutex_);
    if (notices_.erase(number) > 0) version_++;
  }

  std::map<uint64_t, std::string> Read() {
    const std::lock_guard lock(mutex_);
    return notices_;
  }

 private:
  std::mutex mutex_;
  std::map<uint64_t, std::string> notices_;
  std::atomic<uint64_t> version_{0};
};

}  // namespace qpair
