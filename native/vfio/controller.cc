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
constexpr uint32_t kNoAnswer = 0xffff'ffff;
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
  const auto running = [](uint32_t status) { return (status & (kReady | kFatal | kShutdownComplete)) == kReady; };
  if (!running(*status_)) return;
  *configuration_ = *configuration_ | kShutdownNormal;
  for (const int64_t deadline_ns = NowNs() + kShutdownNs; NowNs() < deadline_ns;) {
    // Some controllers do not answer for a while after CC changes.
    if (const uint32_t status = *status_; status != kNoAnswer && !running(status)) return;
    std::this_thread::sleep_for(std::chrono::milliseconds(1));
  }
}

volatile uint32_t* Controller::Register(uint64_t offset) const {
  const Mapping& registers = device_->registers();
  if (offset % sizeof(uint32_t) != 0 || offset >= registers.size()) Fail(ERANGE, "the controller has no such register");
  return registers.At<uint32_t>(offset);
}

uint32_t Controller::Renew() {
  const std::scoped_lock lock(mutex_);
  if (seats_taken_ == 0) failure_ = 0;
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

Controller::Seat Controller::TakeSeat(uint32_t queue_count, uint32_t wanted, bool needs_vector) {
  const std::scoped_lock lock(mutex_);
  Seat seat;
  for (uint32_t id = 1; id <= queue_count && seat.queue_ids.size() < wanted; id++) {
    if (!taken_queue_ids_.contains(id)) seat.queue_ids.push_back(id);
  }
  if (seat.queue_ids.empty()) Fail(ENOBUFS, "the controller has no queue left");
  const auto vector_count = static_cast<uint32_t>(device_->interrupts().size());
  // The admin queue raises vector 0, so that one is given out last.
  for (uint32_t turn = 1; needs_vector && !seat.vector; turn++) {
    if (turn > vector_count) Fail(ENOSR, "the controller has no interrupt vector left");
    if (taken_vectors_.insert(turn % vector_count).second) seat.vector = turn % vector_count;
  }
  taken_queue_ids_.insert(seat.queue_ids.begin(), seat.queue_ids.end());
  seats_taken_++;
  return seat;
}

void Controller::LeaveSeat(const Seat& seat) {
  const std::scoped_lock lock(mutex_);
  for (const uint32_t id : seat.queue_ids) taken_queue_ids_.erase(id);
  if (seat.vector) taken_vectors_.erase(*seat.vector);
  seats_taken_--;
}

size_t Controller::seats_taken() {
  const std::scoped_lock lock(mutex_);
  return seats_taken_;
}

}  // namespace qpair::vfio
