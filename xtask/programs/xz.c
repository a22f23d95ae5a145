/* One xz stream at preset 1, compressed by liblzma's threaded encoder. */
#include "bench.h"
#include <lzma.h>

enum { TEXT_BYTES = 4 << 20, BLOCK_BYTES = 128 << 10, OUTPUT_BYTES = 64 << 10 };

int main(int argc, char **argv) {
    bench_start(argc, argv);
    uint8_t *text = bench_read_text(TEXT_BYTES), *packed = malloc(OUTPUT_BYTES);
    lzma_options_lzma options;
    CHECK(!lzma_lzma_preset(&options, 1));
    options.dict_size = BLOCK_BYTES;
    lzma_filter filters[] = {{LZMA_FILTER_LZMA2, &options}, {LZMA_VLI_UNKNOWN, NULL}};
    lzma_mt threading = {.threads = bench_threads,
                         .block_size = BLOCK_BYTES,
                         .filters = filters,
                         .check = LZMA_CHECK_CRC32};
    lzma_stream stream = LZMA_STREAM_INIT;
    CHECK(lzma_stream_encoder_mt(&stream, &threading) == LZMA_OK);

    uint64_t hash = 0;
    long left = bench_length;
    lzma_ret status = LZMA_OK;
    while (status != LZMA_STREAM_END) {
        if (stream.avail_in == 0 && left > 0) {
            stream.next_in = text;
            stream.avail_in = TEXT_BYTES;
            left--;
        }
        stream.next_out = packed;
        stream.avail_out = OUTPUT_BYTES;
        status = lzma_code(&stream, left > 0 ? LZMA_RUN : LZMA_FINISH);
        CHECK(status == LZMA_OK || status == LZMA_STREAM_END);
        hash = bench_hash(hash, packed, OUTPUT_BYTES - stream.avail_out);
    }
    lzma_end(&stream);
    return bench_finish(hash);
}
