// Parsing these is most of the time that a source takes to compile, so it is done once. Each source still includes what
// it needs, and the node-gyp build, which does without this file, checks that.
#include <napi.h>

#include <algorithm>
#include <atomic>
#include <condition_variable>
#include <map>
#include <memory>
#include <mutex>
#include <span>
