cmake_minimum_required(VERSION 3.16)
project(qpair CXX)

option(QPAIR_LTO "Optimize at link time" ON)
option(QPAIR_SANITIZE "Build with AddressSanitizer and UndefinedBehaviorSanitizer" OFF)
set(QPAIR_UNITY_SOURCE "" CACHE FILEPATH "A file that includes every source, to compile in their place")

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)

find_program(CCACHE ccache)
if(CCACHE)
  # Without these settings, ccache keeps nothing that uses a precompiled header.
  set(CMAKE_CXX_COMPILER_LAUNCHER env CCACHE_SLOPPINESS=pch_defines,time_macros ${CCACHE})
endif()

execute_process(COMMAND node native/sources.cjs WORKING_DIRECTORY ${CMAKE_SOURCE_DIR}
                OUTPUT_VARIABLE SOURCES OUTPUT_STRIP_TRAILING_WHITESPACE)
separate_arguments(SOURCES)
execute_process(COMMAND node -p "path.dirname(require.resolve('node-addon-api'))" WORKING_DIRECTORY ${CMAKE_SOURCE_DIR}
                OUTPUT_VARIABLE NODE_ADDON_API OUTPUT_STRIP_TRAILING_WHITESPACE)

include_directories(native)
include_directories(SYSTEM ${CMAKE_JS_INC} ${NODE_ADDON_API})
add_compile_definitions(NAPI_VERSION=8 NAPI_CPP_EXCEPTIONS NODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS)
add_compile_options(-Wall -Wextra)
# The pool's threads and the arenas outlive a worker that loaded the add-on, so it is never unloaded.
add_link_options(-pthread -Wl,-z,nodelete)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

if(QPAIR_SANITIZE)
  set(SANITIZERS -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all)
  add_compile_options(${SANITIZERS} -O1 -g1 -fno-omit-frame-pointer -D_GLIBCXX_ASSERTIONS)
  add_link_options(${SANITIZERS})
else()
  set(CMAKE_INTERPROCEDURAL_OPTIMIZATION ${QPAIR_LTO})
  # The prebuild must not need a newer C++ library than the machine that loads it has.
  add_link_options(-static-libstdc++ -Wl,--exclude-libs,ALL -Wl,--gc-sections)
endif()

if(QPAIR_UNITY_SOURCE)
  add_library(objects OBJECT ${QPAIR_UNITY_SOURCE})
else()
  add_library(objects OBJECT ${SOURCES})
  target_precompile_headers(objects PRIVATE native/binding/precompiled.h)
endif()

# The add-on that ships, and the same with the bus under the tests' model of a VFIO controller.
add_library(qpair MODULE $<TARGET_OBJECTS:objects>)
file(GLOB MODEL_SOURCES test/vfio/model/*.cc)
add_library(qpair-test MODULE EXCLUDE_FROM_ALL $<TARGET_OBJECTS:objects> ${MODEL_SOURCES})
set_target_properties(qpair qpair-test PROPERTIES PREFIX "" SUFFIX ".node")
