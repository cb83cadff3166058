/* Runs one workload on the system's SQLite, and prints its time and a checksum of its answers.
 *
 * Usage: driver EXTENSION ENTRY URI SYNCHRONOUS WORK ROWS COUNT [SQL]
 * An EXTENSION of "-" is plain SQLite, in WAL mode. It is in C so that no driver's own cost hides
 * the difference. */
#include <sqlite3.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { VOCABULARY = 5000, WORDS = 25, TEXT_BYTES = 512, BATCH = 10000, CITIES = 1000 };

static sqlite3 *db;
static uint64_t seed = 1, checksum;
static double untimed, *latencies;
static long measured;
static char words[VOCABULARY][12];

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static long pick(long below) {
    seed = seed * 6364136223846793005u + 1442695040888963407u;
    return (seed >> 33) % below;
}

static void check(int code) {
    if (code != SQLITE_OK && code != SQLITE_DONE) {
        fprintf(stderr, "driver: %s\n", sqlite3_errmsg(db));
        exit(1);
    }
}

static sqlite3_stmt *prepare(const char *sql) {
    sqlite3_stmt *statement;
    check(sqlite3_prepare_v2(db, sql, -1, &statement, NULL));
    return statement;
}

static void run(sqlite3_stmt *statement) {
    int code;
    while ((code = sqlite3_step(statement)) == SQLITE_ROW)
        for (int column = 0; column < sqlite3_column_count(statement); column++)
            checksum = checksum * 31 + sqlite3_column_int64(statement, column);
    check(code);
    sqlite3_reset(statement);
}

static void query(const char *sql) {
    sqlite3_stmt *statement = prepare(sql);
    run(statement);
    sqlite3_finalize(statement);
}

static void execute(const char *sql) { check(sqlite3_exec(db, sql, NULL, NULL, NULL)); }

static void make_text(char *text) {
    if (!words[0][0])
        for (int word = 0; word < VOCABULARY; word++)
            for (int letter = 3 + pick(8); letter--;) words[word][letter] = 'a' + pick(26);
    for (int word = 0; word < WORDS; word++) {
        text = stpcpy(text, words[pick(VOCABULARY)]);
        *text++ = word + 1 < WORDS ? ' ' : '\0';
    }
}

/* Inserts rows of a key, an integer below `range`, and text. Making the text is not timed. */
static void insert(const char *sql, long rows, long range) {
    static char texts[BATCH][TEXT_BYTES];
    sqlite3_stmt *statement = prepare(sql);
    for (long row = 0; row < rows; row++) {
        if (row % BATCH == 0) {
            double started = now();
            for (int text = 0; text < BATCH; text++) make_text(texts[text]);
            untimed += now() - started;
        }
        sqlite3_bind_int64(statement, 1, row + 1);
        sqlite3_bind_int64(statement, 2, pick(range));
        sqlite3_bind_text(statement, 3, texts[row % BATCH], -1, SQLITE_STATIC);
        run(statement);
    }
    sqlite3_finalize(statement);
}

/* Runs a statement `count` times on random keys, each as its own transaction. */
static void repeat(const char *sql, long keys, long count, int pushes) {
    sqlite3_stmt *statement = prepare(sql);
    latencies = malloc(count * sizeof *latencies);
    for (seed += count; measured < count; measured++) {
        double started = now();
        sqlite3_bind_int64(statement, 1, 1 + pick(keys));
        run(statement);
        if (pushes) execute("PRAGMA graft_push");
        latencies[measured] = now() - started;
    }
    sqlite3_finalize(statement);
}

static void work(const char *name, long rows, long count, const char *sql) {
    const char *update = "UPDATE t SET n = n + 1 WHERE id = ?";
    if (!strcmp(name, "load")) {
        execute("BEGIN; CREATE TABLE t(id INTEGER PRIMARY KEY, n INTEGER, text TEXT)");
        insert("INSERT INTO t VALUES (?, ?, ?)", rows, 1000000);
        execute("COMMIT");
    } else if (!strcmp(name, "load-indexed")) {
        execute("BEGIN;"
                "CREATE TABLE customers(id INTEGER PRIMARY KEY, city INTEGER, notes TEXT);"
                "CREATE TABLE orders(id INTEGER PRIMARY KEY, customer INTEGER, items TEXT);"
                "CREATE INDEX by_city ON customers(city);"
                "CREATE INDEX by_customer ON orders(customer)");
        insert("INSERT INTO customers VALUES (?, ?, ?)", rows / 10, CITIES);
        insert("INSERT INTO orders VALUES (?, ?, ?)", rows * 8 / 10, rows / 10);
        execute("COMMIT");
    } else if (!strcmp(name, "commit") || !strcmp(name, "push")) {
        repeat(update, rows, count, !strcmp(name, "push"));
    } else if (!strcmp(name, "commit-after-load")) {
        double started = now();
        work("load", rows, 1, NULL);
        untimed = now() - started;
        execute("PRAGMA synchronous = FULL");
        repeat(update, rows, count, 0);
    } else if (!strcmp(name, "commit-one")) {
        /* Just one of the updates that "commit" would make. SQL says which. */
        seed += count;
        for (long before = atol(sql); before--;) pick(rows);
        seed -= 1;
        repeat(update, rows, 1, 0);
    } else if (!strcmp(name, "read")) {
        repeat("SELECT n, length(text) FROM t WHERE id = ?", rows, count, 0);
    } else if (!strcmp(name, "join")) {
        repeat("SELECT count(*), sum(length(notes) + length(items)) FROM customers"
               " JOIN orders ON customer = customers.id WHERE city = ? - 1",
               CITIES, count, 0);
    } else if (!strcmp(name, "scan")) {
        query("SELECT sum(n), sum(unicode(text)) FROM t");
    } else {
        execute(sql);
    }
}

static int ascending(const void *a, const void *b) {
    return (*(double *)a > *(double *)b) - (*(double *)a < *(double *)b);
}

int main(int argc, char **argv) {
    if (argc < 8) return 2;
    int plain = !strcmp(argv[1], "-");
    if (!plain) {
        char *error = NULL;
        check(sqlite3_open(":memory:", &db));
        sqlite3_enable_load_extension(db, 1);
        if (sqlite3_load_extension(db, argv[1], argv[2], &error)) return fputs(error, stderr), 1;
    }

    double started = now();
    int flags = SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | SQLITE_OPEN_URI;
    check(sqlite3_open_v2(argv[3], &db, flags, NULL));
    if (plain) execute("PRAGMA journal_mode = WAL");
    execute(sqlite3_mprintf("PRAGMA synchronous = %s", argv[4]));
    work(argv[5], atol(argv[6]), atol(argv[7]), argv[8]);
    double answered = now() - started - untimed;
    /* Closing is where both flush what NORMAL has left unsynced. */
    check(sqlite3_close(db));
    double closed = now() - started - untimed;

    qsort(latencies, measured, sizeof *latencies, ascending);
    printf("{\"answered\": %g, \"closed\": %g, \"median\": %g, \"p99\": %g, \"checksum\": %llu}\n",
           answered, closed, measured ? latencies[measured / 2] : 0,
           measured ? latencies[measured * 99 / 100] : 0, (unsigned long long)checksum);
    return 0;
}
