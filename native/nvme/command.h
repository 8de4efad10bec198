#pragma once

#include <cstdint>

#include "queue/queue.h"

// The NVM command set's I/O commands, for the queues that build them on the hot path.
namespace qpair::nvme {

constexpr uint8_t kFlush = 0x00;
constexpr uint8_t kWrite = 0x01;
constexpr uint8_t kRead = 0x02;
constexpr uint8_t kWriteZeroes = 0x08;
constexpr uint8_t kDatasetManagement = 0x09;
constexpr uint32_t kForceUnitAccess = 1U << 30;
constexpr uint32_t kDeallocate = 1U << 2;
constexpr uint32_t kMaxBlocks = 1U << 16;

struct Range {
  uint32_t attributes;
  uint32_t blocks;
  uint64_t first_block;
};
static_assert(sizeof(Range) == 16);

// The part of a command that depends on neither the transport nor the data's address.
struct Command {
  uint8_t opcode;
  uint32_t dword10;
  uint32_t dword11;
  uint32_t dword12;
};

// Whether the data of an operation's command is a `Range`, and not the request's own.
constexpr bool SendsRange(Op op) {
  switch (op) {
    case Op::kTrim:
      return true;
    case Op::kRead:
    case Op::kWrite:
    case Op::kFlush:
    case Op::kWriteZeroes:
      break;
  }
  return false;
}

// Fills `range` too, if the command sends one.
inline Command BuildCommand(const Request& request, uint32_t block_shift, Range& range) {
  const uint64_t first = request.position >> block_shift;
  const uint32_t blocks = request.length >> block_shift;
  // The drive moves whole blocks whatever the buffer's length, so a part of one would let it write past the end.
  if (HasRange(request.op) && (blocks == 0 || ((request.position | request.length) & ((1U << block_shift) - 1)) != 0)) {
    Fail(EINVAL, "not whole blocks");
  }
  const auto transfer = [&](uint8_t opcode, uint32_t access) -> Command {
    if (blocks > kMaxBlocks) Fail(EINVAL, "too many blocks");
    return {opcode, static_cast<uint32_t>(first), static_cast<uint32_t>(first >> 32), (blocks - 1) | access};
  };
  switch (request.op) {
    case Op::kRead:
      return transfer(kRead, 0);
    case Op::kWrite:
      return transfer(kWrite, request.Has(kDurable) ? kForceUnitAccess : 0);
    case Op::kWriteZeroes:
      return transfer(kWriteZeroes, request.Has(kDurable) ? kForceUnitAccess : 0);
    case Op::kFlush:
      return {kFlush, 0, 0, 0};
    case Op::kTrim:
      range = {0, blocks, first};
      return {kDatasetManagement, 0, kDeallocate, 0};
  }
  Fail(EINVAL, "no such operation");
}

}  // namespace qpair::nvme
