cmake_minimum_required(VERSION 3.16)
project(edgepitch VERSION 1.0 LANGUAGES C)

include(CMakePackageConfigHelpers)
include(GNUInstallDirs)

if(NOT CMAKE_C_COMPILER_ID MATCHES "GNU|Clang")
    message(FATAL_ERROR "edgepitch needs the vector extensions of GCC or Clang. Set CMAKE_C_COMPILER to one of them.")
endif()
if(NOT CMAKE_BUILD_TYPE AND CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR)
    set(CMAKE_BUILD_TYPE Release)
endif()

# The Python package's build takes the same sources and flags.
file(GLOB sources CONFIGURE_DEPENDS src/*.c src/simd/*.c)
file(STRINGS flags.txt flags REGEX "^-")

add_library(edgepitch ${sources})
add_library(edgepitch::edgepitch ALIAS edgepitch)
target_compile_options(edgepitch PRIVATE ${flags})
target_link_libraries(edgepitch PRIVATE m)
target_include_directories(edgepitch PUBLIC
    $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include>
    $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
set_target_properties(edgepitch PROPERTIES
    PUBLIC_HEADER include/edgepitch.h
    VERSION ${PROJECT_VERSION}
    SOVERSION ${PROJECT_VERSION_MAJOR})

add_executable(edgepitch-pcm example/pcm.c)
target_link_libraries(edgepitch-pcm PRIVATE edgepitch)

set(package ${CMAKE_INSTALL_LIBDIR}/cmake/edgepitch)
write_basic_package_version_file(edgepitch-config-version.cmake COMPATIBILITY SameMajorVersion)
install(TARGETS edgepitch EXPORT edgepitch-config)
install(EXPORT edgepitch-config NAMESPACE edgepitch:: DESTINATION ${package})
install(FILES ${PROJECT_BINARY_DIR}/edgepitch-config-version.cmake DESTINATION ${package})
