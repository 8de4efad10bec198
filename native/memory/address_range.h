#pragma once

#include <cstddef>

namespace qpair {

// Zeroed memory whose addresses stay mapped for the life of the process.
//
// Node's sockets, zlib and crypto keep the address of a buffer that JavaScript has since released, and would fault on
// memory that was unmapped. So a range that is done with gives its pages back and waits for its next owner. The
// addresses kept are bounded by the most that were in use at once, and are a power of two in size so that they recur.
class AddressRange {
 public:
  explicit AddressRange(size_t size_bytes);
  AddressRange(const AddressRange&) = delete;
  AddressRange& operator=(const AddressRange&) = delete;
  ~AddressRange();

  // From now on, ranges come from the system's reserved huge pages while there are some.
  static void UseReservedHugePages();

  std::byte* data() const { return data_; }
  // Gives back the whole pages of a part, whose contents are then undefined. No device may have them pinned.
  void Discard(size_t offset, size_t length) const;

 private:
  bool TakeReservedHugePages(size_t size_bytes);
  void TakeOrdinaryPages(size_t size_bytes);

  std::byte* data_ = nullptr;
  size_t size_ = 0;
  bool reserved_ = false;
};

}  // namespace qpair
