// The hooks behind <sanitizer/linux_syscall_hooks.h>, which a program calls around its own raw system
// calls. The memory that system calls touch is not checked, so each does nothing.
.macro atomsan_system_call_hooks names:vararg
.irp name, \names
.weak __sanitizer_syscall_pre_impl_\name, __sanitizer_syscall_post_impl_\name
.type __sanitizer_syscall_pre_impl_\name, @function
.type __sanitizer_syscall_post_impl_\name, @function
__sanitizer_syscall_pre_impl_\name:
__sanitizer_syscall_post_impl_\name:
.endr
.endm

.pushsection .text
atomsan_system_call_hooks accept, accept4, access, acct, add_key, adjtimex, alarm, bdflush, bind
atomsan_system_call_hooks brk, capget, capset, chdir, chmod, chown, chroot, clock_adjtime
atomsan_system_call_hooks clock_getres, clock_gettime, clock_nanosleep, clock_settime, close
atomsan_system_call_hooks connect, creat, delete_module, dup, dup2, dup3, epoll_create
atomsan_system_call_hooks epoll_create1, epoll_ctl, epoll_pwait, epoll_pwait2, epoll_wait, eventfd
atomsan_system_call_hooks eventfd2, exit, exit_group, faccessat, fchdir, fchmod, fchmodat
atomsan_system_call_hooks fchmodat2, fchown, fchownat, fcntl, fcntl64, fdatasync, fgetxattr
atomsan_system_call_hooks flistxattr, flock, fork, fremovexattr, fsetxattr, fstat, fstat64
atomsan_system_call_hooks fstatat64, fstatfs, fstatfs64, fsync, ftruncate, futex, futimesat
atomsan_system_call_hooks get_mempolicy, get_robust_list, getcpu, getcwd, getdents, getdents64
atomsan_system_call_hooks getegid, geteuid, getgid, getgroups, gethostname, getitimer, getpeername
atomsan_system_call_hooks getpgid, getpgrp, getpid, getppid, getpriority, getrandom, getresgid
atomsan_system_call_hooks getresuid, getrlimit, getrusage, getsid, getsockname, getsockopt, gettid
atomsan_system_call_hooks gettimeofday, getuid, getxattr, init_module, inotify_add_watch
atomsan_system_call_hooks inotify_init, inotify_init1, inotify_rm_watch, io_cancel, io_destroy
atomsan_system_call_hooks io_getevents, io_setup, io_submit, ioctl, ioperm, ioprio_get, ioprio_set
atomsan_system_call_hooks ipc, kexec_load, keyctl, kill, lchown, lgetxattr, link, linkat, listen
atomsan_system_call_hooks listxattr, llistxattr, llseek, lookup_dcookie, lremovexattr, lseek
atomsan_system_call_hooks lsetxattr, lstat, lstat64, madvise, mbind, migrate_pages, mincore, mkdir
atomsan_system_call_hooks mkdirat, mknod, mknodat, mlock, mlockall, mmap_pgoff, mount, move_pages
atomsan_system_call_hooks mprotect, mq_getsetattr, mq_notify, mq_open, mq_timedreceive
atomsan_system_call_hooks mq_timedsend, mq_unlink, mremap, msgctl, msgget, msgrcv, msgsnd, msync
atomsan_system_call_hooks munlock, munlockall, munmap, name_to_handle_at, nanosleep, newfstat
atomsan_system_call_hooks newfstatat, newlstat, newstat, newuname, ni_syscall, nice, old_getrlimit
atomsan_system_call_hooks old_mmap, old_readdir, old_select, oldumount, olduname, open
atomsan_system_call_hooks open_by_handle_at, openat, pause, pciconfig_iobase, pciconfig_read
atomsan_system_call_hooks pciconfig_write, perf_event_open, personality, pipe, pipe2, pivot_root
atomsan_system_call_hooks poll, ppoll, pread64, preadv, prlimit64, process_vm_readv
atomsan_system_call_hooks process_vm_writev, pselect6, ptrace, pwrite64, pwritev, quotactl, read
atomsan_system_call_hooks readlink, readlinkat, readv, reboot, recv, recvfrom, recvmmsg, recvmsg
atomsan_system_call_hooks remap_file_pages, removexattr, rename, renameat, request_key
atomsan_system_call_hooks restart_syscall, rmdir, rt_sigaction, rt_sigpending, rt_sigprocmask
atomsan_system_call_hooks rt_sigqueueinfo, rt_sigtimedwait, rt_tgsigqueueinfo
atomsan_system_call_hooks sched_get_priority_max, sched_get_priority_min, sched_getaffinity
atomsan_system_call_hooks sched_getparam, sched_getscheduler, sched_rr_get_interval
atomsan_system_call_hooks sched_setaffinity, sched_setparam, sched_setscheduler, sched_yield
atomsan_system_call_hooks select, semctl, semget, semop, semtimedop, send, sendfile, sendfile64
atomsan_system_call_hooks sendmmsg, sendmsg, sendto, set_mempolicy, set_robust_list
atomsan_system_call_hooks set_tid_address, setdomainname, setfsgid, setfsuid, setgid, setgroups
atomsan_system_call_hooks sethostname, setitimer, setns, setpgid, setpriority, setregid, setresgid
atomsan_system_call_hooks setresuid, setreuid, setrlimit, setsid, setsockopt, settimeofday, setuid
atomsan_system_call_hooks setxattr, sgetmask, shmat, shmctl, shmdt, shmget, shutdown, sigaction
atomsan_system_call_hooks sigaltstack, signal, signalfd, signalfd4, sigpending, sigprocmask, socket
atomsan_system_call_hooks socketcall, socketpair, splice, spu_create, spu_run, ssetmask, stat
atomsan_system_call_hooks stat64, statfs, statfs64, stime, swapoff, swapon, symlink, symlinkat
atomsan_system_call_hooks sync, syncfs, sysctl, sysfs, sysinfo, syslog, tee, tgkill, time
atomsan_system_call_hooks timer_create, timer_delete, timer_getoverrun, timer_gettime
atomsan_system_call_hooks timer_settime, timerfd_create, timerfd_gettime, timerfd_settime, times
atomsan_system_call_hooks tkill, truncate, umask, umount, uname, unlink, unlinkat, unshare, uselib
atomsan_system_call_hooks ustat, utime, utimensat, utimes, vfork, vhangup, vmsplice, wait4, waitid
atomsan_system_call_hooks waitpid, write, writev
ret
.popsection
