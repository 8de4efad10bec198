cmake_minimum_required(VERSION 3.16)
project(qpair CXX)

option(QPAIR_LTO "Optimize at link time" ON)
option(QPAIR_SANITIZE "Build with AddressSanitizer and UndefinedBehaviorSanitizer" OFF)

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

add_library(qpair MODULE ${SOURCES})
set_target_properties(qpair PROPERTIES PREFIX "" SUFFIX ".node")
target_include_directories(qpair PRIVATE native)
target_include_directories(qpair SYSTEM PRIVATE ${CMAKE_JS_INC} ${NODE_ADDON_API})
target_compile_definitions(qpair PRIVATE NAPI_VERSION=8 NAPI_CPP_EXCEPTIONS NODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS)
target_compile_options(qpair PRIVATE -Wall -Wextra)
target_precompile_headers(qpair PRIVATE native/binding/precompiled.h)
# The pool's threads and the arenas outlive a worker that loaded the add-on, so it is never unloaded.
target_link_options(qpair PRIVATE -pthread -Wl,-z,nodelete)

if(QPAIR_SANITIZE)
  set(SANITIZERS -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all)
  target_compile_options(qpair PRIVATE ${SANITIZERS} -O1 -g1 -fno-omit-frame-pointer -D_GLIBCXX_ASSERTIONS)
  target_link_options(qpair PRIVATE ${SANITIZERS})
else()
  set_target_properties(qpair PROPERTIES INTERPROCEDURAL_OPTIMIZATION ${QPAIR_LTO})
  # The prebuild must not need a newer C++ library than the machine that loads it has.
  target_link_options(qpair PRIVATE -static-libstdc++ -Wl,--exclude-libs,ALL -Wl,--gc-sections)
endif()
