# Builds the C library with Cargo, both static and shared. docs/c.md says how to use it.
cmake_minimum_required(VERSION 3.21)

get_filename_component(crate "${CMAKE_CURRENT_SOURCE_DIR}/../.." ABSOLUTE)
file(STRINGS "${crate}/Cargo.toml" version REGEX "^version = " LIMIT_COUNT 1)
string(REGEX MATCH "[0-9]+\\.[0-9]+\\.[0-9]+" version "${version}")
project(reloc_heap VERSION ${version} LANGUAGES C)

option(RELOC_HEAP_DEBUG "Compile in the checks that rh_config.debug turns on" OFF)
option(RELOC_HEAP_INSTALL "Add the rules of cmake --install" ${PROJECT_IS_TOP_LEVEL})
set(RELOC_HEAP_RUST_TARGET "" CACHE STRING "Rust's name for the target, in a cross build")
set(RELOC_HEAP_CARGO_DIR "${PROJECT_BINARY_DIR}/cargo" CACHE PATH "Where Cargo builds")
find_program(RELOC_HEAP_CARGO cargo HINTS "$ENV{HOME}/.cargo/bin" REQUIRED NO_CMAKE_FIND_ROOT_PATH)

set(built "${RELOC_HEAP_CARGO_DIR}/${RELOC_HEAP_RUST_TARGET}/capi")
cmake_path(NORMAL_PATH built)
set(static_name "${CMAKE_STATIC_LIBRARY_PREFIX}reloc_heap${CMAKE_STATIC_LIBRARY_SUFFIX}")
set(shared_name "${CMAKE_SHARED_LIBRARY_PREFIX}reloc_heap${CMAKE_SHARED_LIBRARY_SUFFIX}")
# What Rust's standard library needs, and how programs find the shared library.
if(WIN32)
    set(system_libraries ntdll userenv ws2_32 dbghelp)
    set(shared_name reloc_heap.dll)
    set(import_name "${CMAKE_STATIC_LIBRARY_PREFIX}reloc_heap.dll${CMAKE_STATIC_LIBRARY_SUFFIX}")
elseif(APPLE)
    set(rustc_options "-Clink-arg=-Wl,-install_name,@rpath/${shared_name}")
else()
    set(system_libraries ${CMAKE_DL_LIBS} m)
    if(NOT ANDROID)
        list(APPEND system_libraries pthread)
    endif()
    set(rustc_options "-Clink-arg=-Wl,-soname,${shared_name}")
endif()

set(cargo_options --locked --lib --profile capi --no-default-features --features capi)
if(RELOC_HEAP_DEBUG)
    list(APPEND cargo_options --features debug)
endif()
if(RELOC_HEAP_RUST_TARGET)
    list(APPEND cargo_options --target "${RELOC_HEAP_RUST_TARGET}")
endif()
set(products ${static_name} ${shared_name} ${import_name})
list(TRANSFORM products PREPEND "${built}/")
add_custom_target(reloc_heap_cargo ALL
    COMMAND "${RELOC_HEAP_CARGO}" rustc ${cargo_options} --crate-type staticlib,cdylib
        --target-dir "${RELOC_HEAP_CARGO_DIR}" -- ${rustc_options}
    BYPRODUCTS ${products}
    WORKING_DIRECTORY "${crate}"
    USES_TERMINAL VERBATIM)

# The build tree and an installed package define their targets from one template.
set(include_dir "${CMAKE_CURRENT_SOURCE_DIR}/include")
set(library_dir "${built}")
set(runtime_dir "${built}")
set(scope GLOBAL)
configure_file(reloc_heap-config.cmake.in targets.cmake @ONLY)
include("${PROJECT_BINARY_DIR}/targets.cmake")
add_dependencies(reloc_heap::static reloc_heap_cargo)
add_dependencies(reloc_heap::shared reloc_heap_cargo)

if(RELOC_HEAP_INSTALL)
    include(GNUInstallDirs)
    include(CMakePackageConfigHelpers)
    set(runtime_destination "${CMAKE_INSTALL_LIBDIR}")
    set(runtime_path "${CMAKE_INSTALL_FULL_LIBDIR}")
    if(WIN32)
        set(runtime_destination "${CMAKE_INSTALL_BINDIR}")
        set(runtime_path "${CMAKE_INSTALL_FULL_BINDIR}")
        install(FILES "${built}/${import_name}" TYPE LIB)
    endif()
    install(FILES include/reloc_heap.h include/reloc_heap.hpp TYPE INCLUDE)
    install(FILES "${built}/${static_name}" TYPE LIB)
    install(PROGRAMS "${built}/${shared_name}" DESTINATION "${runtime_destination}")

    # Both files find the rest from where they lie, so `cmake --install --prefix` works.
    file(RELATIVE_PATH lib_to_include "${CMAKE_INSTALL_FULL_LIBDIR}" "${CMAKE_INSTALL_FULL_INCLUDEDIR}")
    file(RELATIVE_PATH lib_to_runtime "${CMAKE_INSTALL_FULL_LIBDIR}" "${runtime_path}")
    set(library_dir "\${CMAKE_CURRENT_LIST_DIR}/../..")
    set(include_dir "${library_dir}/${lib_to_include}")
    set(runtime_dir "${library_dir}/${lib_to_runtime}")
    set(scope "")
    configure_file(reloc_heap-config.cmake.in package/reloc_heap-config.cmake @ONLY)
    write_basic_package_version_file("${PROJECT_BINARY_DIR}/package/reloc_heap-config-version.cmake"
        COMPATIBILITY SameMinorVersion)
    install(DIRECTORY "${PROJECT_BINARY_DIR}/package/" DESTINATION "${CMAKE_INSTALL_LIBDIR}/cmake/reloc_heap")

    list(TRANSFORM system_libraries PREPEND -l OUTPUT_VARIABLE system_flags)
    list(JOIN system_flags " " system_flags)
    configure_file(reloc_heap.pc.in reloc_heap.pc @ONLY)
    install(FILES "${PROJECT_BINARY_DIR}/reloc_heap.pc" DESTINATION "${CMAKE_INSTALL_LIBDIR}/pkgconfig")
endif()
