//! The programs that are measured. Their drivers are in `xtask/programs`.

/// A C or C++ library inside a registry crate.
pub struct Library {
    pub package: &'static str,
    pub version: &'static str,
    /// Within the crate. The paths below start here.
    pub root: &'static str,
    /// Files, and directories whose C and C++ files all count.
    pub sources: &'static str,
    /// Files with any of these in their names are left out.
    pub skipped: &'static str,
    pub includes: &'static str,
    pub defines: &'static str,
}

/// Lists are separated by spaces.
pub struct Program {
    pub name: &'static str,
    pub driver: &'static str,
    pub library: Option<Library>,
    /// The public functions through which the driver does its work.
    pub entry_points: &'static str,
}

impl Program {
    pub fn is_cxx(&self) -> bool {
        self.driver.ends_with(".cc")
    }
}

pub const SQLITE: Library = Library {
    package: "libsqlite3-sys",
    version: "0.41.0",
    root: "sqlite3",
    sources: "sqlite3.c",
    skipped: "",
    includes: ".",
    defines: "SQLITE_THREADSAFE=1 SQLITE_OMIT_LOAD_EXTENSION SQLITE_OMIT_JSON",
};

/// Programs that we did not write.
pub const REAL: &[Program] = &[
    Program {
        name: "zstd",
        driver: "zstd.c",
        library: Some(Library {
            package: "zstd-sys",
            version: "2.2.0+zstd.1.6.0",
            root: "zstd/lib",
            sources: "common compress",
            skipped: "",
            includes: ".",
            // Level 6 uses none of the excluded strategies, which take minutes to compile.
            defines: "ZSTD_MULTITHREAD ZSTD_EXCLUDE_DFAST_BLOCK_COMPRESSOR \
                ZSTD_EXCLUDE_GREEDY_BLOCK_COMPRESSOR ZSTD_EXCLUDE_LAZY2_BLOCK_COMPRESSOR \
                ZSTD_EXCLUDE_BTLAZY2_BLOCK_COMPRESSOR ZSTD_EXCLUDE_BTOPT_BLOCK_COMPRESSOR \
                ZSTD_EXCLUDE_BTULTRA_BLOCK_COMPRESSOR",
        }),
        entry_points: "ZSTD_compressStream2 ZSTD_CCtx_setParameter ZSTD_freeCCtx",
    },
    Program {
        name: "xz",
        driver: "xz.c",
        library: Some(Library {
            package: "lzma-sys",
            version: "0.1.20",
            root: "xz-5.2/src/liblzma",
            sources: "common lzma lz check delta rangecoder simple",
            skipped: "_small tablegen hardware_",
            includes: "api common lzma lz check delta rangecoder simple ../common ../../..",
            defines: "HAVE_CONFIG_H",
        }),
        entry_points: "lzma_code lzma_stream_encoder_mt",
    },
    Program {
        name: "sqlite",
        driver: "sqlite.c",
        library: Some(SQLITE),
        entry_points: "sqlite3_step sqlite3_reset sqlite3_prepare_v2",
    },
    Program {
        name: "leveldb",
        driver: "leveldb.cc",
        library: Some(Library {
            package: "leveldb-sys",
            version: "2.0.9",
            root: "deps/leveldb-1.22",
            sources: "db table util helpers/memenv",
            skipped: "test bench windows leveldbutil dumpfile histogram",
            includes: ". include",
            defines: "LEVELDB_PLATFORM_POSIX LEVELDB_HAS_PORT_CONFIG_H=0 LEVELDB_IS_BIG_ENDIAN=0 \
                HAVE_FDATASYNC=1",
        }),
        entry_points: "leveldb::DBImpl::Get leveldb::DBImpl::Write",
    },
    Program {
        name: "nng",
        driver: "nng.c",
        library: Some(Library {
            package: "nng-sys",
            version: "0.4.0+2.0.0",
            root: "nng/src",
            sources: "nng.c core platform/posix sp sp/protocol/pipeline0 sp/transport/inproc \
                supplemental/tls/tls_stubs.c \
                supplemental/websocket/stub.c",
            skipped: "_test _kqueue pollq_poll _port _select _arc4random _getentropy _urandom",
            includes: ". ../include",
            defines: "_GNU_SOURCE NNG_PRIVATE NNG_STATIC_LIB NNG_PLATFORM_POSIX NNG_PLATFORM_LINUX \
                NNG_LITTLE_ENDIAN=1 NNG_TRANSPORT_INPROC NNG_POLLQ_EPOLL NNG_USE_EVENTFD \
                NNG_HAVE_EPOLL NNG_HAVE_EPOLL_CREATE1 NNG_HAVE_EVENTFD NNG_HAVE_STDATOMIC \
                NNG_HAVE_CLOCK_GETTIME NNG_HAVE_GETRANDOM NNG_HAVE_GNU_STRERROR_R \
                NNG_HAVE_MSG_CONTROL NNG_HAVE_RECVMSG NNG_HAVE_SENDMSG NNG_HAVE_SOPEERCRED \
                NNG_HAVE_STRNLEN NNG_HAVE_STRCASECMP NNG_HAVE_STRNCASECMP",
        }),
        entry_points: "nng_sendmsg nng_recvmsg",
    },
];

/// The hardest case for shadow memory. It has a row of its own, and is left out of the means.
pub const ARRAY: Program = Program {
    name: "array",
    driver: "array.c",
    library: None,
    entry_points: "scan",
};

/// Programs of our own, in which every function is atomic but the drivers' own.
pub const SMALL: &[Program] = &[
    Program {
        name: "bank",
        driver: "bank.c",
        library: None,
        entry_points: "transfer",
    },
    Program {
        name: "words",
        driver: "words.c",
        library: None,
        entry_points: "count_word",
    },
];
