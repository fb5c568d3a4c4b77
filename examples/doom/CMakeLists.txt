# Builds the game in DOOM_SOURCE with probe.c, and if ON_HEAP is set with zone.c in place of its own zone.
cmake_minimum_required(VERSION 3.21)
project(doom_on_reloc_heap C)

set(RELOC_HEAP_DEBUG ON CACHE BOOL "")
set(ENABLE_SDL2_MIXER OFF CACHE BOOL "")
set(ENABLE_SDL2_NET OFF CACHE BOOL "")
add_subdirectory(../../src/capi reloc_heap EXCLUDE_FROM_ALL)
add_subdirectory(${DOOM_SOURCE} game EXCLUDE_FROM_ALL)
# The renderer also reads past the end of its table of tangents. This puts the same bytes there in both builds.
set_source_files_properties(${DOOM_SOURCE}/src/tables.c TARGET_DIRECTORY chocolate-doom
    PROPERTIES COMPILE_OPTIONS -fno-toplevel-reorder)

# Compiles one of our files into the game, and sends it the game's calls of some functions.
function(add_to_game name)
    add_library(${name} OBJECT ${name}.c)
    target_include_directories(${name} PRIVATE ${DOOM_SOURCE}/src ${PROJECT_BINARY_DIR}/game)
    target_compile_options(${name} PRIVATE -Wall -Werror)
    target_sources(chocolate-doom PRIVATE $<TARGET_OBJECTS:${name}>)
    list(TRANSFORM ARGN PREPEND LINKER:--wrap=)
    target_link_options(chocolate-doom PRIVATE ${ARGN})
endfunction()

add_to_game(probe I_ZoneBase Z_Malloc P_Ticker I_FinishUpdate I_GetTime)
if(ON_HEAP)
    set_source_files_properties(${DOOM_SOURCE}/src/z_zone.c TARGET_DIRECTORY chocolate-doom PROPERTIES HEADER_FILE_ONLY ON)
    add_to_game(zone W_CacheLumpNum W_CacheLumpName I_StartFrame)
    target_link_libraries(zone PRIVATE reloc_heap::static)
    set_property(TARGET chocolate-doom APPEND PROPERTY LINK_LIBRARIES $<LINK_ONLY:reloc_heap::static>)
endif()
