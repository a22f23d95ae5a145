/* One zstd stream at level 6, compressed by the library's own pool of workers. */
#include "bench.h"
#include <zstd.h>

enum { TEXT_BYTES = 4 << 20, ROUNDS = 3, JOB_BYTES = 512 << 10, OUTPUT_BYTES = 128 << 10 };

int main(int argc, char **argv) {
    bench_start(argc, argv);
    uint8_t *text = bench_read_text(TEXT_BYTES), *packed = malloc(OUTPUT_BYTES);
    ZSTD_CCtx *context = ZSTD_createCCtx();
    CHECK(!ZSTD_isError(ZSTD_CCtx_setParameter(context, ZSTD_c_compressionLevel, 6)));
    CHECK(!ZSTD_isError(ZSTD_CCtx_setParameter(context, ZSTD_c_nbWorkers, bench_threads)));
    CHECK(!ZSTD_isError(ZSTD_CCtx_setParameter(context, ZSTD_c_jobSize, JOB_BYTES)));

    uint64_t hash = 0;
    for (long left = ROUNDS * bench_length; left > 0; left--) {
        ZSTD_EndDirective directive = left == 1 ? ZSTD_e_end : ZSTD_e_continue;
        ZSTD_inBuffer in = {text, TEXT_BYTES, 0};
        size_t unflushed;
        do {
            ZSTD_outBuffer out = {packed, OUTPUT_BYTES, 0};
            unflushed = ZSTD_compressStream2(context, &out, &in, directive);
            CHECK(!ZSTD_isError(unflushed));
            hash = bench_hash(hash, packed, out.pos);
        } while (in.pos < in.size || (directive == ZSTD_e_end && unflushed > 0));
    }
    ZSTD_freeCCtx(context);
    return bench_finish(hash);
}
