/* Repeats one operation in several processes and threads, and prints how fast and how evenly it went.
 *
 * Usage: shapes EXTENSION URI OPERATION PROCESSES THREADS SECONDS PAUSE_MICROSECONDS
 * An EXTENSION of "-" is plain SQLite. The database has the table that driver.c loads. The operations:
 *   read, write            one row, on a connection that stays open
 *   write-push             a write, and then graft_push()
 *   open-read, open-write  the same as read and write, each on a connection of its own */
#include <pthread.h>
#include <sqlite3.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

/* An operation that takes this long may have waited for a request. */
static const double SLOW = 0.028;

struct worker {
    pthread_t thread;
    long operations, slow;
    double seconds, worst;
};

static const char *uri, *operation;
static double seconds;
static long pause_us;
static pthread_barrier_t *start;

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static void fail(sqlite3 *db) {
    fprintf(stderr, "shapes: %s\n", sqlite3_errmsg(db));
    exit(1);
}

static int keep(void *number, int columns, char **values, char **names) {
    *(long *)number = atol(values[0]);
    return 0;
}

static long execute(sqlite3 *db, const char *sql) {
    long number = 0;
    if (sqlite3_exec(db, sql, keep, &number, NULL)) fail(db);
    return number;
}

static sqlite3 *connect(void) {
    sqlite3 *db;
    if (sqlite3_open_v2(uri, &db, SQLITE_OPEN_READWRITE | SQLITE_OPEN_URI, NULL)) fail(db);
    sqlite3_busy_timeout(db, 60000);
    execute(db, "PRAGMA synchronous = NORMAL");
    return db;
}

static void *work(void *argument) {
    struct worker *worker = argument;
    int reopens = !strncmp(operation, "open-", 5), writes = strstr(operation, "write") != NULL;
    const char *format = writes ? "UPDATE t SET n = n + 1 WHERE id = %ld" : "SELECT n FROM t WHERE id = %ld";
    unsigned seed = (size_t)worker;
    sqlite3 *db = connect();
    long rows = execute(db, "SELECT max(id) FROM t");
    /* The first write may have to wait for this machine's turn. */
    if (writes) execute(db, "BEGIN IMMEDIATE; COMMIT");
    if (reopens) sqlite3_close(db);

    pthread_barrier_wait(start);
    for (double started = now(); worker->seconds < seconds; worker->seconds = now() - started) {
        char sql[80];
        snprintf(sql, sizeof sql, format, 1 + rand_r(&seed) % rows);
        double before = now();
        if (reopens) db = connect();
        execute(db, sql);
        if (!strcmp(operation, "write-push")) execute(db, "SELECT graft_push()");
        if (reopens && sqlite3_close(db)) fail(db);
        double took = now() - before;
        worker->operations++;
        worker->slow += took >= SLOW;
        if (took > worker->worst) worker->worst = took;
        if (pause_us) usleep(pause_us);
    }
    if (!reopens && sqlite3_close(db)) fail(db);
    return NULL;
}

static void process(const char *extension, struct worker *workers, int threads) {
    sqlite3 *loader;
    if (strcmp(extension, "-")) {
        sqlite3_open(":memory:", &loader);
        sqlite3_enable_load_extension(loader, 1);
        if (sqlite3_load_extension(loader, extension, NULL, NULL)) fail(loader);
    }
    for (int at = 0; at < threads; at++) pthread_create(&workers[at].thread, NULL, work, &workers[at]);
    for (int at = 0; at < threads; at++) pthread_join(workers[at].thread, NULL);
    exit(0);
}

static void *shared(size_t bytes) {
    return mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
}

int main(int argc, char **argv) {
    if (argc != 8) return 2;
    int processes = atoi(argv[4]), threads = atoi(argv[5]), status;
    uri = argv[2], operation = argv[3], seconds = atof(argv[6]), pause_us = atol(argv[7]);
    struct worker *workers = shared(processes * threads * sizeof *workers), all = {0};
    pthread_barrierattr_t across;
    pthread_barrierattr_init(&across);
    pthread_barrierattr_setpshared(&across, PTHREAD_PROCESS_SHARED);
    pthread_barrier_init(start = shared(sizeof *start), &across, processes * threads);

    for (int at = 0; at < processes; at++)
        if (!fork()) process(argv[1], workers + at * threads, threads);
    while (wait(&status) > 0)
        if (status) return 1;

    for (struct worker *each = workers; each < workers + processes * threads; each++) {
        all.operations += each->operations, all.slow += each->slow;
        if (each->seconds > all.seconds) all.seconds = each->seconds;
        if (each->worst > all.worst) all.worst = each->worst;
    }
    printf("{\"operations\": %ld, \"slow\": %ld, \"seconds\": %g, \"worst\": %g}\n", all.operations,
           all.slow, all.seconds, all.worst);
    return 0;
}
