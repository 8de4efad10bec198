#include "net/crc32c.h"

#include <array>
#include <bit>
#include <cstring>

#if defined(__x86_64__)
#include <cpuid.h>
#include <nmmintrin.h>
#elif defined(__aarch64__)
#include <sys/auxv.h>
#endif

namespace qpair {
namespace {

static_assert(std::endian::native == std::endian::little);

constexpr uint32_t kReflectedPolynomial = 0x82f63b78;
constexpr size_t kWordBytes = sizeof(uint64_t);

// kTables[n][b] is the remainder of the byte b followed by n zero bytes.
constexpr auto kTables = [] {
  std::array<std::array<uint32_t, 256>, kWordBytes> tables{};
  for (uint32_t byte = 0; byte < 256; byte++) {
    uint32_t crc = byte;
    for (auto& table : tables) {
      for (int bit = 0; bit < 8; bit++) crc = (crc >> 1) ^ ((crc & 1) != 0 ? kReflectedPolynomial : 0);
      table[byte] = crc;
    }
  }
  return tables;
}();

uint64_t LoadWord(std::span<const std::byte> bytes) {
  uint64_t word = 0;
  std::memcpy(&word, bytes.data(), kWordBytes);
  return word;
}

// Folds in the bytes that do not fill a word.
uint32_t Finish(uint32_t crc, std::span<const std::byte> tail) {
  for (const std::byte byte : tail) crc = (crc >> 8) ^ kTables[0][(crc ^ std::to_integer<uint32_t>(byte)) & 0xff];
  return ~crc;
}

#if defined(__x86_64__)

// __builtin_cpu_supports needs a table from the compiler's runtime library, which the cross compiler does not have.
bool HasInstruction() {
  unsigned eax = 0, ebx = 0, ecx = 0, edx = 0;
  return __get_cpuid(1, &eax, &ebx, &ecx, &edx) != 0 && (ecx & bit_SSE4_2) != 0;
}

__attribute__((target("sse4.2,crc32"))) uint32_t HardwareCrc32c(std::span<const std::byte> bytes) {
  uint64_t crc = ~uint32_t{0};
  for (; bytes.size() >= kWordBytes; bytes = bytes.subspan(kWordBytes)) crc = _mm_crc32_u64(crc, LoadWord(bytes));
  return Finish(static_cast<uint32_t>(crc), bytes);
}

#elif defined(__aarch64__)

bool HasInstruction() { return (getauxval(AT_HWCAP) & HWCAP_CRC32) != 0; }

uint32_t HardwareCrc32c(std::span<const std::byte> bytes) {
  uint32_t crc = ~uint32_t{0};
  for (; bytes.size() >= kWordBytes; bytes = bytes.subspan(kWordBytes)) {
    // GCC and Clang spell the target attribute differently, but their assemblers agree.
    asm(".arch_extension crc\n\tcrc32cx %w0, %w0, %x1" : "+r"(crc) : "r"(LoadWord(bytes)));
  }
  return Finish(crc, bytes);
}

#else

bool HasInstruction() { return false; }
uint32_t HardwareCrc32c(std::span<const std::byte> bytes) { return PortableCrc32c(bytes); }

#endif

}  // namespace

uint32_t PortableCrc32c(std::span<const std::byte> bytes) {
  uint32_t crc = ~uint32_t{0};
  for (; bytes.size() >= kWordBytes; bytes = bytes.subspan(kWordBytes)) {
    const uint64_t word = LoadWord(bytes) ^ crc;
    crc = 0;
    for (size_t at = 0; at < kWordBytes; at++) crc ^= kTables[kWordBytes - 1 - at][(word >> (8 * at)) & 0xff];
  }
  return Finish(crc, bytes);
}

uint32_t Crc32c(std::span<const std::byte> bytes) {
  static const bool hardware = HasInstruction();
  return hardware ? HardwareCrc32c(bytes) : PortableCrc32c(bytes);
}

}  // namespace qpair
