#pragma once

#include <array>
#include <cstddef>
#include <cstdint>

// The part of io_uring's ABI that qpair uses. It is stated here so that the build needs no recent kernel headers.
namespace qpair::uring {

constexpr long kSetupCall = 425;
constexpr long kEnterCall = 426;
constexpr long kRegisterCall = 427;

constexpr uint32_t kSetupIoPoll = 1U << 0;
constexpr uint32_t kSetupSqPoll = 1U << 1;
constexpr uint32_t kSetupSqAffinity = 1U << 2;
constexpr uint32_t kSetupAttach = 1U << 5;
constexpr uint32_t kSetupSubmitAll = 1U << 7;
constexpr uint32_t kSetupCooperativeTaskRun = 1U << 8;
constexpr uint32_t kSetupTaskRunFlag = 1U << 9;
constexpr uint32_t kSetupSqe128 = 1U << 10;
constexpr uint32_t kSetupCqe32 = 1U << 11;
constexpr uint32_t kSetupSingleIssuer = 1U << 12;
constexpr uint32_t kSetupDeferTaskRun = 1U << 13;
constexpr uint32_t kSetupHybridIoPoll = 1U << 17;

constexpr uint32_t kFeatureRwAttributes = 1U << 16;

constexpr uint32_t kEnterGetEvents = 1U << 0;
constexpr uint32_t kEnterSqWakeUp = 1U << 1;
constexpr uint32_t kEnterSqWait = 1U << 2;
constexpr uint32_t kEnterExtendedArgument = 1U << 3;
constexpr uint32_t kEnterRegisteredRing = 1U << 4;

constexpr uint32_t kUnregisterFiles = 3;
constexpr uint32_t kRegisterEventFd = 4;
constexpr uint32_t kRegisterFilesUpdate = 6;
constexpr uint32_t kRegisterFiles2 = 13;
constexpr uint32_t kRegisterBuffers2 = 15;
constexpr uint32_t kRegisterBuffersUpdate = 16;
constexpr uint32_t kRegisterMaxWorkers = 19;
constexpr uint32_t kRegisterRingFds = 20;
constexpr uint32_t kUnregisterRingFds = 21;
constexpr uint32_t kResourceSparse = 1U << 0;

constexpr int64_t kRingsOffset = 0;
constexpr int64_t kSqesOffset = 0x10000000;
constexpr uint32_t kSqNeedWakeUp = 1U << 0;
constexpr uint32_t kSqCqOverflow = 1U << 1;
constexpr uint32_t kSqTaskRun = 1U << 2;
constexpr uint32_t kCqEventFdDisabled = 1U << 0;

constexpr uint8_t kOpFsync = 3;
constexpr uint8_t kOpReadFixed = 4;
constexpr uint8_t kOpWriteFixed = 5;
constexpr uint8_t kOpRead = 22;
constexpr uint8_t kOpWrite = 23;
constexpr uint8_t kOpCommand = 46;
constexpr uint8_t kSqeFixedFile = 1U << 0;
constexpr uint8_t kSqeAsync = 1U << 4;
constexpr uint32_t kFsyncDataOnly = 1U << 0;
constexpr uint32_t kCommandFixedBuffer = 1U << 0;

struct Sqe {
  uint8_t opcode;
  uint8_t flags;
  uint16_t priority;
  int32_t fd;
  uint64_t offset;  // For kOpCommand, the command's number.
  uint64_t address;
  uint32_t length;
  uint32_t op_flags;
  uint64_t user_data;
  uint16_t buffer_index;
  uint16_t personality;
  uint32_t file_index;
  std::array<uint64_t, 2> command;  // With kSetupSqe128 it runs on for 64 bytes more.
};
static_assert(sizeof(Sqe) == 64 && offsetof(Sqe, command) == 48);

struct Cqe {
  uint64_t user_data;
  int32_t result;
  uint32_t flags;
};
static_assert(sizeof(Cqe) == 16);

struct Params {
  uint32_t sq_entries, cq_entries, flags, sq_thread_cpu, sq_thread_idle, features, wq_fd;
  std::array<uint32_t, 3> reserved;
  struct {
    uint32_t head, tail, mask, entries, flags, dropped, array;
    std::array<uint32_t, 3> reserved;
  } sq;
  struct {
    uint32_t head, tail, mask, entries, overflow, cqes, flags;
    std::array<uint32_t, 3> reserved;
  } cq;
};
static_assert(sizeof(Params) == 120);

struct WaitArgument {
  uint64_t signal_mask;
  uint32_t signal_mask_size;
  uint32_t padding;
  uint64_t timeout;
};
static_assert(sizeof(WaitArgument) == 24);

struct ResourceTable {
  uint32_t count, flags;
  uint64_t reserved, data, tags;
};
static_assert(sizeof(ResourceTable) == 32);

// kRegisterFilesUpdate, kRegisterRingFds and its opposite read the first 16 bytes.
struct ResourceUpdate {
  uint32_t offset, reserved;
  uint64_t data, tags;
  uint32_t count, reserved2;
};
static_assert(sizeof(ResourceUpdate) == 32);

// The NVMe driver's `struct nvme_uring_cmd`, NVME_URING_CMD_IO and NVME_URING_CMD_IO_VEC.
struct NvmeCommand {
  uint8_t opcode, flags;
  uint16_t reserved;
  uint32_t namespace_id, dword2, dword3;
  uint64_t metadata, address;
  uint32_t metadata_length, data_length;
  uint32_t dword10, dword11, dword12, dword13, dword14, dword15;
  uint32_t timeout_ms, reserved2;
};
static_assert(sizeof(NvmeCommand) == 72);
constexpr uint32_t kNvmeIoCommand = 0xc0484e80;
constexpr uint32_t kNvmeVectoredIoCommand = 0xc0484e81;

}  // namespace qpair::uring
