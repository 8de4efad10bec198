#include "vfio/controller.h"

#include <poll.h>

#include <chrono>
#include <condition_variable>
#include <map>
#include <thread>
#include <utility>

#include "system/clock.h"

namespace qpair::vfio {
namespace {

// As in lib/nvme/controller.ts.
constexpr uint64_t kConfigurationOffset = 0x14;
constexpr uint64_t kStatusOffset = 0x1c;
constexpr uint32_t kShutdownNormal = 1U << 14;
constexpr uint32_t kReady = 1;
constexpr uint32_t kFatal = 2;
constexpr uint32_t kShutdownComplete = 2U << 2;
constexpr int64_t kShutdownNs = 10 * kNsPerSecond;

struct Registry {
  std::mutex mutex;
  std::condition_variable closed;
  std::map<std::string, std::weak_ptr<Controller>> controllers;
};

// Never destroyed: a worker may still be running as the process exits.
Registry& TheRegistry() {
  static auto& registry = *new Registry;
  return registry;
}

}  // namespace

std::shared_ptr<Arena> PrivateArena(size_t size_bytes) {
  auto arena = Arena::Create(size_bytes);
  arena->Retire();
  return arena;
}

std::shared_ptr<Controller> Controller::Open(const std::string& pci_address) {
  Registry& registry = TheRegistry();
  std::unique_lock lock(registry.mutex);
  while (registry.controllers.contains(pci_address)) {
    if (auto controller = registry.controllers[pci_address].lock()) return controller;
    // Its last user is about to close it, and the kernel would refuse a second opening.
    registry.closed.wait(lock);
  }
  auto device = find_test_device == nullptr ? nullptr : find_test_device(pci_address);
  if (!device) {
    device = OpenVfioDevice(pci_address);
    Arena::UseReservedHugePages();
  }
  const auto close = [&registry, pci_address](const Controller* controller) {
    const std::scoped_lock closing(registry.mutex);
    delete controller;
    registry.controllers.erase(pci_address);
    registry.closed.notify_all();
  };
  std::shared_ptr<Controller> controller(new Controller(std::move(device)), close);
  registry.controllers[pci_address] = controller;
  return controller;
}

Controller::Controller(std::shared_ptr<PciDevice> device)
    : device_(std::move(device)),
      configuration_(Register(kConfigurationOffset)),
      status_(Register(kStatusOffset)),
      admin_(device_->iommu(), PrivateArena(kAdminBytes)),
      notes_(std::make_shared<Mapping>(kNotesBytes, MAP_PRIVATE | MAP_ANONYMOUS)) {}

Controller::~Controller() {
  if (bus_master_) ShutDown();
  device_->SetBusMaster(false);
}

// Shuts the controller down, so that the drive flushes its volatile cache. lib/backends/vfio/ normally does that when
// the last disk is closed. This covers a disk that never was closed, as when its worker is terminated.
void Controller::ShutDown() const {
  const auto running = [this] { return (*status_ & (kReady | kFatal | kShutdownComplete)) == kReady; };
  if (!running()) return;
  *configuration_ = *configuration_ | kShutdownNormal;
  const int64_t deadline_ns = NowNs() + kShutdownNs;
  while (running() && NowNs() < deadline_ns) std::this_thread::sleep_for(std::chrono::milliseconds(1));
}

volatile uint32_t* Controller::Register(uint64_t offset) const {
  const Mapping& registers = device_->registers();
  if (offset % sizeof(uint32_t) != 0 || offset >= registers.size()) Fail(ERANGE, "the controller has no such register");
  return registers.At<uint32_t>(offset);
}

uint32_t Controller::Renew() {
  const std::scoped_lock lock(mutex_);
  if (seats_.empty()) failure_ = 0;
  EndEpoch();
  SetBusMaster(failure_ == 0);
  return epoch_;
}

void Controller::Stop(uint32_t epoch) {
  const std::scoped_lock lock(mutex_);
  if (epoch != epoch_) return;
  SetBusMaster(false);
  EndEpoch();
}

void Controller::Abandon(int error) {
  const std::scoped_lock lock(mutex_);
  if (failure_ != 0) return;
  SetBusMaster(false);
  failure_ = error;
  EndEpoch();
}

void Controller::SetBusMaster(bool on) {
  device_->SetBusMaster(on);
  bus_master_ = on;
}

void Controller::EndEpoch() {
  epoch_++;
  // Wakes the threads that wait for an interrupt which will now never come.
  for (const Descriptor& interrupt : device_->interrupts()) eventfd_write(interrupt.get(), 1);
}

// The registers of a removed device read as all ones, so testing the fatal bit detects a removal too.
bool Controller::Broken() const { return (*status_ & kFatal) != 0; }

bool Controller::Recalled() const {
  pollfd recall{device_->recall().get(), POLLIN, 0};
  return poll(&recall, 1, 0) > 0;
}

uint32_t Controller::TakeSeat(uint32_t seat_count) {
  const std::scoped_lock lock(mutex_);
  for (uint32_t seat = 0; seat < seat_count; seat++) {
    if (seats_.insert(seat).second) return seat;
  }
  Fail(ENOBUFS, "the controller has queues for only " + std::to_string(seat_count) + " disks");
}

void Controller::LeaveSeat(uint32_t seat) {
  const std::scoped_lock lock(mutex_);
  seats_.erase(seat);
}

size_t Controller::seats_taken() {
  const std::scoped_lock lock(mutex_);
  return seats_.size();
}

}  // namespace qpair::vfio
