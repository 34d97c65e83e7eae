/* The load generator: readers and writers on loopback, in one epoll loop.
 *
 * Each event holds a mark, "@" + 8 hex digits of its number + 12 of the microsecond at which its
 * write was due. A reader finds the marks in whatever framing the server uses. It has got every
 * event when their count, sum and sum of squares are those of what was written to its stream.
 *
 * Settings come from the environment; see load.py. The result is one line of JSON.
 */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <netinet/tcp.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/resource.h>
#include <time.h>
#include <unistd.h>

enum { MARK = 21, MAX_SAMPLES = 4000000, BUFFER = 1 << 20 };

typedef struct { uint64_t count, sum, squares; } Tally;
typedef struct {
    int fd, stream, writes, answered, busy, kept, dropped;
    Tally tally;
    char rest[1024]; /* A reader's cut mark, or a writer's answer so far. */
} Peer;

static int port, streams, batch, limit, epoll, opened, busy;
static const char *read_head, *write_head, *event_text;
static Tally *written;
static uint64_t began, first_at, last_at, delivered, acknowledged, samples;
static uint32_t *latencies;
static char buffer[BUFFER + MARK], body[BUFFER];

static void fail(const char *why, const char *detail) {
    fprintf(stderr, "load: %s %.600s\n", why, detail);
    exit(1);
}

static double setting(const char *name) { return atof(getenv(name)); }

static uint64_t now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec * 1000000ull + t.tv_nsec / 1000;
}

static double cpu_seconds(void) { return (double)clock() / CLOCKS_PER_SEC; }

static void count(Tally *tally, uint64_t n) { tally->count++, tally->sum += n, tally->squares += n * n; }

static uint64_t hex(const char *digits, int length) {
    uint64_t value = 0;
    while (length--) value = value << 4 | ((*digits & 15) + (*digits >> 6) * 9), digits++;
    return value;
}

static void dial(Peer *peer) {
    struct sockaddr_in to = {AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}};
    int on = 1;
    peer->fd = socket(AF_INET, SOCK_STREAM, 0);
    setsockopt(peer->fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    if (connect(peer->fd, (struct sockaddr *)&to, sizeof to)) fail("cannot connect:", strerror(errno));
    epoll_ctl(epoll, EPOLL_CTL_ADD, peer->fd, &(struct epoll_event){EPOLLIN, {.ptr = peer}});
}

/* Copies a request's head, with the stream's number in place of "#". */
static int head_of(const char *head, int stream) {
    const char *place = strchr(head, '#');
    if (!place) return sprintf(buffer, "%s", head);
    return sprintf(buffer, "%.*s%04d%s", (int)(place - head), head, stream, place + 1);
}

static void transmit(Peer *peer, int length) {
    if (send(peer->fd, buffer, length, MSG_NOSIGNAL) != length) fail("cannot send:", strerror(errno));
}

static void write_events(Peer *writer, uint64_t due) {
    int length = 0, size = strlen(event_text), mark = strchr(event_text, '@') - event_text;
    static int next; /* Events that name their stream, at "$$$$", go to each in turn. */
    const char *name = strchr(event_text, '$');
    char digits[32];
    for (int i = 0; i < batch; i++, length += size) {
        if (batch > 1) body[length++] = i ? ',' : '[';
        memcpy(body + length, event_text, size);
        int stream = name ? next++ % streams : writer->stream;
        if (name) sprintf(digits, "%04d", stream), memcpy(body + length + (name - event_text), digits, 4);
        Tally *tally = &written[stream];
        sprintf(digits, "@%08lx%012lx", tally->count, due);
        memcpy(body + length + mark, digits, MARK);
        count(tally, tally->count);
    }
    if (batch > 1) body[length++] = ']';
    if (!writer->fd) dial(writer);
    int head = head_of(write_head, writer->stream);
    head += sprintf(buffer + head, "Content-Length: %d\r\n\r\n", length);
    memcpy(buffer + head, body, length);
    transmit(writer, head + length);
    writer->busy = 1, busy++;
}

static void take_answer(Peer *writer) {
    char *text = writer->rest, *end, *length;
    int got = recv(writer->fd, text + writer->kept, sizeof writer->rest - 1 - writer->kept, 0);
    if (got <= 0 && writer->busy) fail("a write got no answer", "");
    if (got <= 0) { close(writer->fd), writer->fd = 0; return; }
    text[writer->kept += got] = 0;
    if (!(end = strstr(text, "\r\n\r\n"))) return;
    if (text[9] != '2') fail("a write was refused:", text);
    if ((length = strcasestr(text, "content-length:")) && writer->dropped + (int)strlen(end + 4) < atoi(length + 15)) {
        writer->dropped += strlen(end + 4), writer->kept = end + 4 - text; /* Only the head is kept. */
        return;
    }
    if (strcasestr(text, "chunked") && !strstr(end, "\n0\r\n\r\n")) return;
    if (strcasestr(text, "connection: close")) close(writer->fd), writer->fd = 0;
    writer->kept = writer->dropped = writer->busy = 0, busy--, acknowledged += batch, last_at = now();
}

static void take_events(Peer *reader) {
    memcpy(buffer, reader->rest, reader->kept);
    int got = recv(reader->fd, buffer + reader->kept, BUFFER, 0);
    if (got <= 0) { close(reader->fd); return; }
    if (!reader->answered++ && (opened++, buffer[9] != '2')) fail("a reader was refused:", buffer);
    char *end = buffer + reader->kept + got, *mark = buffer;
    uint64_t moment = now(), before = delivered;
    for (; (mark = memchr(mark, '@', end - mark)) && end - mark >= MARK; mark += MARK) {
        count(&reader->tally, hex(mark + 1, 8));
        if (latencies && samples < MAX_SAMPLES) latencies[samples++] = moment - hex(mark + 9, 12);
        delivered++;
    }
    if (delivered > before) last_at = moment, first_at = first_at ? first_at : moment;
    if ((reader->kept = mark ? end - mark : 0)) memcpy(reader->rest, mark, reader->kept);
}

static void turn(uint64_t microseconds) {
    static struct epoll_event ready[1024];
    struct timespec wait = {microseconds / 1000000, microseconds % 1000000 * 1000};
    int n = epoll_pwait2(epoll, ready, 1024, &wait, NULL);
    for (int i = 0; i < n; i++) {
        Peer *peer = ready[i].data.ptr;
        peer->writes ? take_answer(peer) : take_events(peer);
    }
    if (now() - began > limit * 1000000ull) fail("events are still missing; giving up", "");
}

static int ascending(const void *a, const void *b) {
    return (*(uint32_t *)a > *(uint32_t *)b) - (*(uint32_t *)a < *(uint32_t *)b);
}

int main(void) {
    int readers = setting("READERS"), writers = setting("WRITERS"), stored = setting("STORED");
    double rate = setting("RATE"), seconds = setting("SECONDS"), hold = setting("HOLD");
    port = setting("PORT"), streams = setting("STREAMS"), batch = setting("BATCH");
    read_head = getenv("READ"), write_head = getenv("WRITE"), event_text = getenv("EVENT");
    struct rlimit files;
    getrlimit(RLIMIT_NOFILE, &files), files.rlim_cur = files.rlim_max, setrlimit(RLIMIT_NOFILE, &files);
    Peer *peers = calloc(readers + writers, sizeof *peers), *pens = peers + readers;
    written = calloc(streams, sizeof *written), epoll = epoll_create1(0);
    limit = setting("LIMIT");
    if (rate || setting("TIMED")) latencies = malloc(MAX_SAMPLES * sizeof *latencies);
    for (int n = 0; n < stored * streams; n++) count(&written[n / stored], n % stored);
    for (int i = 0; i < writers; i++) pens[i].writes = 1, pens[i].stream = i % streams;

    /* Not every server answers a reader before its first event, so none is waited for long.
     * With no writers they all come at once. */
    began = now();
    double cpu = cpu_seconds();
    for (int i = 0; i < readers; i++) {
        peers[i].stream = i % streams;
        dial(&peers[i]);
        int head = head_of(read_head, peers[i].stream);
        transmit(&peers[i], head + sprintf(buffer + head, "\r\n"));
        for (uint64_t t = now(); writers && i % 100 == 99 && opened < i && now() - t < 300000;) turn(1000);
    }
    if (writers) {
        while (now() - began < 1000000) turn(10000);
        puts("connected"), fflush(stdout);
        for (uint64_t t = now(); now() - t < hold * 1e6;) turn(100000);
        began = now(), cpu = cpu_seconds();
    }

    for (uint64_t sent = 0; writers && (rate ? sent < rate * seconds : now() - began < seconds * 1e6);) {
        uint64_t due = rate ? began + sent * 1e6 / rate : 0;
        for (int i = 0; i < writers && busy < writers && due <= now(); i++) {
            if (pens[i].busy) continue;
            write_events(&pens[i], rate ? due : now());
            sent++, due = rate ? began + sent * 1e6 / rate : 0;
        }
        uint64_t moment = now();
        turn(busy == writers ? 10000 : due > moment ? due - moment : 0);
    }
    uint64_t expected = 0;
    for (int i = 0; i < readers; i++) expected += written[peers[i].stream].count;
    while (busy || delivered < expected) turn(10000);
    for (int i = 0; i < readers; i++)
        if (memcmp(&peers[i].tally, &written[peers[i].stream], sizeof(Tally)))
            fail("a reader did not get each event once", "");

    double elapsed = (last_at - began) / 1e6, load = (cpu_seconds() - cpu) / ((now() - began) / 1e6);
    if (samples) qsort(latencies, samples, sizeof *latencies, ascending);
    printf("{\"seconds\":%f,\"delivered\":%lu,\"written\":%lu,\"first_ms\":%f,\"p50_ms\":%f,"
           "\"p99_ms\":%f,\"own_load\":%f}\n",
           elapsed, delivered, acknowledged, first_at ? (first_at - began) / 1e3 : 0,
           samples ? latencies[samples / 2] / 1e3 : 0, samples ? latencies[samples * 99 / 100] / 1e3 : 0, load);
}
