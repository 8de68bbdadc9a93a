# The native kernel: one library for each precision and each set of vector instructions. They are
# apart so that no code for a wider set can be linked into a narrower one.
cmake_minimum_required(VERSION 3.20)
project(inhmm_jax LANGUAGES CXX)

option(INHMM_VECTORS "Use vector instructions" ON)
option(INHMM_SANITIZE "Build with AddressSanitizer and UndefinedBehaviorSanitizer" OFF)
# Off for users, whose install would otherwise lose the kernel to a newer compiler's warning.
option(INHMM_STRICT "Treat warnings as errors" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c
          "import importlib.util as u; print(u.find_spec('jaxlib').submodule_search_locations[0])"
  OUTPUT_VARIABLE jaxlib OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)
file(TO_CMAKE_PATH "${jaxlib}" jaxlib)
include_directories(native)

set(instruction_sets baseline)
set(baseline_bytes 0)
if(MSVC)
  add_compile_options(/utf-8)
  if(INHMM_VECTORS AND CMAKE_CXX_COMPILER_ID STREQUAL "Clang")
    set(baseline_bytes 16)
  endif()
else()
  # No -ffast-math: NaN and infinity must be reported.
  add_compile_options(-Wall -Wextra -Wshadow -fno-math-errno -ffp-contract=fast -fopenmp-simd)
  if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
    # Interleaves the polynomials of a probit, as Clang does unasked.
    add_compile_options(-fschedule-insns -fsched-pressure)
  endif()
  if(INHMM_STRICT)
    add_compile_options(-Werror)
  endif()
  if(INHMM_SANITIZE)
    add_compile_options(-O1 -g1 -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all)
    add_link_options(-fsanitize=address,undefined)
  endif()
  if(INHMM_VECTORS)
    set(baseline_bytes 16)
    include(CheckCXXSourceCompiles)
    check_cxx_source_compiles("#ifndef __x86_64__\n#error\n#endif\nint main() {}" is_x86_64)
    if(is_x86_64)
      list(APPEND instruction_sets avx2 avx512)
    endif()
  endif()
endif()
set(avx2_bytes 32)
set(avx2_flags -mavx2 -mfma)
set(avx512_bytes 64)
set(avx512_flags ${avx2_flags} -mavx512f -mavx512dq -mavx512vl -mavx512bw -mprefer-vector-width=512)
set(float32_type float)
set(float64_type double)

add_library(binding OBJECT native/binding.cc native/forward_backward.cc)
target_include_directories(binding SYSTEM PRIVATE "${jaxlib}/include")

foreach(precision float32 float64)
  foreach(instructions ${instruction_sets})
    set(kernel ${precision}_${instructions})
    add_library(${kernel} MODULE native/sweep.cc $<TARGET_OBJECTS:binding>)
    set_target_properties(${kernel} PROPERTIES PREFIX "")
    target_compile_options(${kernel} PRIVATE ${${instructions}_flags})
    target_compile_definitions(${kernel} PRIVATE
      INHMM_REAL=${${precision}_type} INHMM_VECTOR_BYTES=${${instructions}_bytes})
    install(TARGETS ${kernel} LIBRARY DESTINATION inhmm_jax/native/built)
  endforeach()
endforeach()
