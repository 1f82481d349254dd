# Defines the target private_hpipm: copies of HPIPM and BLASFEO that clash with no other.
#
# acados and CasADi ship libraries with the same file and symbol names but other struct layouts, and
# may be loaded before or after ours. So the copies get new file names, and on Linux, where all
# libraries share one namespace, new symbol names too.

if(DIFFMPC_ACADOS_DIR)
  set(library_folder "${DIFFMPC_ACADOS_DIR}/lib")
  set(header_folders
    "${DIFFMPC_ACADOS_DIR}/include/hpipm/include" "${DIFFMPC_ACADOS_DIR}/include/blasfeo/include")
endif()
find_python_package(casadi_folder casadi)
if(NOT DIFFMPC_ACADOS_DIR)
  set(library_folder "${casadi_folder}")
  set(header_folders "${casadi_folder}/include")
endif()

set(private_folder "${CMAKE_CURRENT_BINARY_DIR}/private")
execute_process(
  COMMAND "${Python_EXECUTABLE}" "${CMAKE_CURRENT_LIST_DIR}/copy_privately.py"
    "${library_folder}" "${private_folder}"
  COMMAND_ERROR_IS_FATAL ANY)

set(private_libraries
  "${private_folder}/libdiffmpc_hpipm${CMAKE_SHARED_LIBRARY_SUFFIX}"
  "${private_folder}/libdiffmpc_blasfeo${CMAKE_SHARED_LIBRARY_SUFFIX}")
add_library(private_hpipm INTERFACE)
target_include_directories(private_hpipm SYSTEM INTERFACE ${header_folders} "${private_folder}")
target_link_libraries(private_hpipm INTERFACE ${private_libraries})

if(APPLE)
  set(own_folder "@loader_path")
else()
  set(own_folder "$ORIGIN")
endif()

install(PROGRAMS ${private_libraries} DESTINATION ${destination})
foreach(library hpipm blasfeo)
  install(FILES "${casadi_folder}/include/licenses/${library}-external/LICENSE.txt"
    DESTINATION ${destination}/licenses RENAME ${library}.txt)
endforeach()
