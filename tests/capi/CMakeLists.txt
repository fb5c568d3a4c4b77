# A game's own project, which `.ci/capi` copies out of the checkout. It fetches REPOSITORY, or else finds the
# installed package. The library has RELOC_HEAP_DEBUG.
cmake_minimum_required(VERSION 3.21)
project(game C CXX)
set(CMAKE_C_STANDARD 99)
set(CMAKE_C_EXTENSIONS OFF)
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_EXTENSIONS OFF)
# Warnings in the library's headers count too.
set(CMAKE_NO_SYSTEM_FROM_IMPORTED ON)

if(REPOSITORY)
    include(FetchContent)
    FetchContent_Declare(reloc_heap GIT_REPOSITORY ${REPOSITORY} GIT_TAG main SOURCE_SUBDIR src/capi)
    FetchContent_MakeAvailable(reloc_heap)
else()
    find_package(reloc_heap REQUIRED)
endif()

enable_testing()
foreach(source heap.c offsets.c typed.cpp)
    get_filename_component(name ${source} NAME_WE)
    add_executable(${name} ${source})
    target_link_libraries(${name} PRIVATE reloc_heap::reloc_heap)
    add_test(NAME ${name} COMMAND ${name})
endforeach()
