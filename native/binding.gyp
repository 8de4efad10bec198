# compile.cjs builds from this file. In the package's root, it would make package managers run node-gyp at each install.
{
  "targets": [
    {
      "target_name": "qpair",
      "sources": ["<!@(node unity.cjs)"],
      "include_dirs": [".", "../dist/include"],
      "defines": ["NAPI_VERSION=8", "NAPI_CPP_EXCEPTIONS", "NODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS"],
      "cflags_cc!": ["-fno-exceptions", "-fno-rtti", "-std=gnu++17"],
      "cflags_cc": ["-std=gnu++20", "-fvisibility=hidden"],
      "ldflags": ["-Wl,-z,nodelete"]
    }
  ]
}
