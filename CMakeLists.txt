cmake_minimum_required(VERSION 3.22)
project(jax_diffmpc LANGUAGES CXX)

option(DIFFMPC_WERROR "Treat compiler warnings as errors" OFF)
set(DIFFMPC_SANITIZE "" CACHE STRING "Sanitizers to build with, such as address,undefined")
set(DIFFMPC_ACADOS_DIR "" CACHE PATH "Take HPIPM and BLASFEO from this acados install")
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  set(DIFFMPC_INSTRUCTION_SETS "baseline;avx2;avx512" CACHE STRING "The builds of the core")
else()
  set(DIFFMPC_INSTRUCTION_SETS "baseline" CACHE STRING "The builds of the core")
endif()
set(flags_baseline "")
set(flags_avx2 -mavx2 -mfma)
set(flags_avx512 -mavx2 -mfma -mavx512f -mavx512dq -mavx512vl)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(destination jax_diffmpc/native)

find_package(Threads REQUIRED)
find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)

# Sets `variable` to the folder of a Python package, without importing it.
function(find_python_package variable package)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c
      "import importlib.util as u; print(u.find_spec('${package}').submodule_search_locations[0])"
    OUTPUT_VARIABLE folder OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)
  set(${variable} "${folder}" PARENT_SCOPE)
endfunction()

find_python_package(nanobind_folder nanobind)
find_python_package(jaxlib_folder jaxlib)
find_package(nanobind CONFIG REQUIRED PATHS "${nanobind_folder}/cmake" NO_DEFAULT_PATH)
include(cmake/PrivateHpipm.cmake)

add_library(settings INTERFACE)
target_include_directories(settings INTERFACE csrc)
target_compile_options(settings INTERFACE
  -Wall -Wextra -Wno-psabi -Wno-missing-field-initializers -fno-math-errno -ffp-contract=fast
  $<$<BOOL:${DIFFMPC_WERROR}>:-Werror>)
target_link_libraries(settings INTERFACE Threads::Threads ${CMAKE_DL_LIBS})
if(DIFFMPC_SANITIZE)
  target_compile_options(settings INTERFACE
    -O1 -g1 -fsanitize=${DIFFMPC_SANITIZE} -fno-sanitize-recover=all -fno-omit-frame-pointer)
  target_link_options(settings INTERFACE -fsanitize=${DIFFMPC_SANITIZE})
endif()

# What has no vectors in it is compiled once.
add_library(common OBJECT
  csrc/batch/batch.cpp
  csrc/batch/kernel.cpp
  csrc/batch/machine.cpp
  csrc/batch/sums.cpp
  csrc/batch/thread_pool.cpp
  csrc/bindings/codes.cpp
  csrc/bindings/description.cpp
  csrc/bindings/ffi.cpp
  csrc/bindings/python.cpp
  csrc/bindings/serial.cpp
  csrc/codegen/emitter.cpp
  csrc/codegen/machine_code.cpp
  csrc/codegen/routine.cpp
  csrc/codegen/x86.cpp
  csrc/model/array_notation.cpp
  csrc/model/graph.cpp
  csrc/model/inspection.cpp
  csrc/model/lowering.cpp
  csrc/model/operations.cpp
  csrc/model/problem.cpp
  csrc/model/program.cpp
  csrc/model/selection.cpp
  csrc/model/sweeps.cpp)
nanobind_add_module(_cpu NB_STATIC NB_SUPPRESS_WARNINGS csrc/bindings/cpu.cpp)
target_link_libraries(common PRIVATE settings nanobind-static)
target_include_directories(common SYSTEM PRIVATE "${jaxlib_folder}/include")
install(TARGETS _cpu DESTINATION ${destination})

# The rest becomes a module of its own for each instruction set, so that no inline function built
# for one can be linked into another.
foreach(set IN LISTS DIFFMPC_INSTRUCTION_SETS)
  nanobind_add_module(_core_${set} NB_STATIC NOMINSIZE NOSTRIP NB_SUPPRESS_WARNINGS
    csrc/batch/derivative_lane.cpp
    csrc/batch/lane.cpp
    csrc/batch/solve_lane.cpp
    csrc/batch/worker.cpp
    csrc/bindings/module.cpp
    csrc/linalg/panel.cpp
    csrc/model/alone.cpp
    csrc/model/array_instructions.cpp
    csrc/model/branches.cpp
    csrc/model/evaluator.cpp
    csrc/model/generated.cpp
    csrc/model/interpreter.cpp
    csrc/model/roots.cpp
    csrc/model/vector_math.cpp
    csrc/nlp/bends.cpp
    csrc/nlp/complementarity.cpp
    csrc/nlp/crossings.cpp
    csrc/nlp/elastic.cpp
    csrc/nlp/fault.cpp
    csrc/nlp/filter.cpp
    csrc/nlp/hessian_policy.cpp
    csrc/nlp/iterates.cpp
    csrc/nlp/kinks.cpp
    csrc/nlp/kkt_error.cpp
    csrc/nlp/kkt_solver.cpp
    csrc/nlp/multistart.cpp
    csrc/nlp/nlp.cpp
    csrc/nlp/nonsmooth_stall.cpp
    csrc/nlp/perturbation.cpp
    csrc/nlp/pieces.cpp
    csrc/nlp/projected_search.cpp
    csrc/nlp/regularity.cpp
    csrc/nlp/response.cpp
    csrc/nlp/second_order.cpp
    csrc/nlp/sensitivity.cpp
    csrc/nlp/sizes.cpp
    csrc/nlp/sqp.cpp
    csrc/nlp/subproblem.cpp
    csrc/qp/active_set.cpp
    csrc/qp/augmented_rows.cpp
    csrc/qp/hpipm_backend.cpp
    csrc/qp/hpipm_qp.cpp
    csrc/qp/interior_iterate.cpp
    csrc/qp/interior_point.cpp
    csrc/qp/lane_backend.cpp
    csrc/qp/matrices.cpp
    csrc/qp/metric.cpp
    csrc/qp/panel_backend.cpp
    csrc/qp/qp_solver.cpp
    csrc/qp/riccati_code.cpp
    csrc/qp/scaling.cpp
    csrc/qp/sparse_product.cpp)
  target_compile_definitions(_core_${set} PRIVATE DIFFMPC_MODULE=_core_${set})
  target_compile_options(_core_${set} PRIVATE ${flags_${set}})
  target_link_libraries(_core_${set} PRIVATE common settings private_hpipm)
  set_target_properties(_core_${set} PROPERTIES INSTALL_RPATH "${own_folder}")
  install(TARGETS _core_${set} DESTINATION ${destination})
endforeach()

# The core's share of what identifies a version; see jax_diffmpc/version.py.
file(GLOB sources CONFIGURE_DEPENDS csrc/*/[a-z]*.[ch]pp)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${sources})
set(source_digest "")
foreach(source IN LISTS sources)
  file(SHA256 "${source}" digest)
  string(SHA256 source_digest "${source_digest}${digest}")
endforeach()
set_source_files_properties(csrc/bindings/module.cpp PROPERTIES
  COMPILE_DEFINITIONS DIFFMPC_SOURCE_DIGEST="${source_digest}")

# The vectoriser would unfuse multiply-adds of the one-lane recursion, and a problem's result would
# then depend on the size of its batch. -O3 gains nothing here and triples the compile time.
if(NOT DIFFMPC_SANITIZE)
  set_source_files_properties(csrc/qp/lane_backend.cpp PROPERTIES
    COMPILE_OPTIONS "-O2;-fno-tree-vectorize")
endif()
