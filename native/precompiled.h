// Parsing these is most of the time that a source takes to compile, so the builds that can do it once. Each source still
// includes what it needs, and the node-gyp build, which does without this file, checks that.
#include <napi.h>

#include <algorithm>
#include <atomic>
#include <condition_variable>
#include <map>
#include <memory>
#include <mutex>
#include <span>
