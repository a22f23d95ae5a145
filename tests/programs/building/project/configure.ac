AC_INIT([account], [1])
AC_PROG_CC
AC_SEARCH_LIBS([pthread_create], [pthread], [], [AC_MSG_ERROR([no threads])])
AC_CHECK_FUNC([no_such_function], [AC_MSG_ERROR([links anything])])
AC_RUN_IFELSE([AC_LANG_PROGRAM([], [])], [], [AC_MSG_ERROR([cannot run programs])])
AC_CONFIG_FILES([Makefile])
AC_OUTPUT
