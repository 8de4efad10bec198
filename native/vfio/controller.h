#pragma once

#include <atomic>
#include <cstdint>
#include <memory>
#include <mutex>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "vfio/pci_device.h"

namespace qpair::vfio {

// The one object that all threads of the process share for an NVMe controller. It keeps what must survive any of them,
// and can stop DMA without their help. lib/backends/vfio/ starts, resets and shuts down the controller.
// All of it is thread-safe.
class Controller {
 public:
  static constexpr size_t kAdminBytes = size_t{3} * 4096;
  static constexpr size_t kNotesBytes = 4096;

  // It blocks, and so does the release of the last reference.
  static std::shared_ptr<Controller> Open(const std::string& pci_address);
  // Open() asks this for a device before it asks the kernel. Only the tests' build of the add-on sets it.
  static inline std::shared_ptr<PciDevice> (*find_test_device)(const std::string& pci_address) = nullptr;

  explicit Controller(std::shared_ptr<PciDevice> device);
  Controller(const Controller&) = delete;
  Controller& operator=(const Controller&) = delete;
  ~Controller();

  PciDevice& device() const { return *device_; }
  // Fails unless the register exists.
  volatile uint32_t* Register(uint64_t offset) const;
  // The admin queues and their data.
  const DmaRegion& admin() const { return admin_; }
  // A page in which lib/backends/vfio/controller.ts keeps the state that its threads share (`SharedWord`). Only the
  // thread that holds the lock may change it or use admin().
  const std::shared_ptr<Mapping>& notes() const { return notes_; }
  bool TryLock() { return !locked_.exchange(true, std::memory_order_acquire); }
  void Unlock() { locked_.store(false, std::memory_order_release); }

  // Rises once the controller has lost its queues, and can no longer touch the memory of a command sent before.
  uint32_t epoch() const { return epoch_.load(std::memory_order_acquire); }
  // The errno that every request gets since Abandon(), else 0.
  int failure() const { return failure_.load(std::memory_order_acquire); }
  // Call this after disabling the controller. It begins a new epoch, which it returns, and turns bus mastering on
  // unless the controller is abandoned. If no queue pair exists any more, it first clears the failure from Abandon().
  uint32_t Renew();
  // Stops DMA until the next Renew(), unless `epoch` has already ended.
  void Stop(uint32_t epoch);
  // Stops DMA, and fails every request.
  void Abandon(int error);
  // True if the controller has reported a fatal error or is gone.
  bool Broken() const;
  bool Recalled() const;

  // The queue ids and the MSI-X vector that belong to one queue pair.
  struct Seat {
    std::vector<uint32_t> queue_ids;
    std::optional<uint32_t> vector;
  };
  // Takes up to `wanted` of the ids from 1 to `queue_count`. It fails with ENOBUFS if none is free, and with ENOSR if
  // a vector is needed and none is free.
  Seat TakeSeat(uint32_t queue_count, uint32_t wanted, bool needs_vector);
  void LeaveSeat(const Seat& seat);
  size_t seats_taken();

 private:
  void SetBusMaster(bool on);
  void EndEpoch();
  void ShutDown() const;

  std::shared_ptr<PciDevice> device_;
  volatile uint32_t* configuration_;
  volatile uint32_t* status_;
  DmaRegion admin_;
  std::shared_ptr<Mapping> notes_;
  std::atomic<uint32_t> epoch_{1};
  std::atomic<int> failure_{0};
  std::atomic<bool> locked_{false};
  std::mutex mutex_;
  bool bus_master_ = false;
  size_t seats_taken_ = 0;
  std::set<uint32_t> taken_queue_ids_;
  std::set<uint32_t> taken_vectors_;
};

// Memory of the driver's own, which no request can name.
std::shared_ptr<Arena> PrivateArena(size_t size_bytes);

}  // namespace qpair::vfio
