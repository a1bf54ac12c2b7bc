/*
 * Shows one defect of Berkeley DB's XA switch, with nothing but the C library and Berkeley DB.
 *
 * It takes the name of a function below and an empty folder. It prints each call with its answer,
 * and exits with 0 only if it has seen the defect.
 */
#include <db.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

/* Berkeley DB installs no xa.h. */
typedef struct {
    long format_id, gtrid_length, bqual_length;
    char data[128];
} XID;

typedef int entry(XID *, int, long);

extern const struct {
    char name[32];
    long flags, version;
    int (*open)(char *, int, long);
    int (*close)(char *, int, long);
    entry *start, *end, *rollback, *prepare, *commit;
    int (*recover)(XID *, long, int, long);
    entry *forget;
} db_xa_switch;

enum { RMID = 1, TMSTARTRSCAN = 0x01000000, TMSUCCESS = 0x04000000 };
enum { XA_OK = 0, XAER_NOTA = -4, XAER_PROTO = -6, XAER_DUPID = -8 };

/* The exit status of a race that never began. Berkeley DB itself exits with 1 when it panics. */
enum { NOT_BEGUN = 77 };

static char *home;
static XID x1 = {7, 2, 1, "x1b"};

static int call(const char *text, entry *function, XID *xid, long flags) {
    int answer = function(xid, RMID, flags);
    const char *name = answer == XA_OK        ? "XA_OK"
                       : answer == XAER_NOTA  ? "XAER_NOTA"
                       : answer == XAER_PROTO ? "XAER_PROTO"
                       : answer == XAER_DUPID ? "XAER_DUPID"
                                              : "another code";
    printf("%s -> %s\n", text, name);
    return answer;
}

static bool open_switch(void) { return db_xa_switch.open(home, RMID, 0) == XA_OK; }

static DB *records;

static bool open_records(void) {
    u_int32_t flags = DB_CREATE | DB_AUTO_COMMIT | DB_THREAD;
    return open_switch() && db_create(&records, NULL, DB_XA_CREATE) == 0 &&
           records->open(records, NULL, "plain.db", NULL, DB_BTREE, flags, 0600) == 0;
}

static bool put(void) {
    DBT key = {.data = "k", .size = 1}, value = {.data = "v", .size = 1};
    return records->put(records, NULL, &key, &value, 0) == 0;
}

/* Takes the branch x1, which writes one record, as far as a yes vote. */
static bool vote(void) {
    bool written =
        open_records() && call("xa_start(x1)", db_xa_switch.start, &x1, 0) == XA_OK && put();
    return written && puts("put(k, v) -> 0") >= 0 &&
           call("xa_end(x1)", db_xa_switch.end, &x1, TMSUCCESS) == XA_OK &&
           call("xa_prepare(x1)", db_xa_switch.prepare, &x1, 0) == XA_OK;
}

static bool crash_garbles_a_prepared_xid(void) {
    int status;
    pid_t child = fork();
    if (child == 0) _exit(vote() ? raise(SIGKILL) : 1);
    if (child < 0 || waitpid(child, &status, 0) != child || !WIFSIGNALED(status)) return false;
    puts("(the process is killed, and another starts)");

    XID listed;
    if (!open_switch() || db_xa_switch.recover(&listed, 1, RMID, TMSTARTRSCAN) != 1) return false;
    printf("xa_recover() -> one XID, with the format id %ld and the lengths %ld and %ld\n",
           listed.format_id, listed.gtrid_length, listed.bqual_length);
    return listed.gtrid_length == 0 &&
           call("xa_commit(x1)", db_xa_switch.commit, &x1, 0) == XAER_PROTO;
}

static bool forget_accepts_any_xid(void) {
    XID unknown = {7, 2, 1, "x2b"};
    return vote() && call("xa_forget(x2)", db_xa_switch.forget, &unknown, 0) == XA_OK &&
           call("xa_forget(x1)", db_xa_switch.forget, &x1, 0) == XA_OK;
}

static bool lengths_are_ignored(void) {
    XID other = {7, 1, 2, "x1b"};
    return open_switch() && call("xa_start(\"x1\", \"b\")", db_xa_switch.start, &x1, 0) == XA_OK &&
           call("xa_end(\"x1\", \"b\")", db_xa_switch.end, &x1, TMSUCCESS) == XA_OK &&
           call("xa_start(\"x\", \"1b\")", db_xa_switch.start, &other, 0) == XAER_DUPID;
}

static pthread_barrier_t barrier;
static atomic_uint arrivals;
static XID raced;

static void *commit_in_each_round(void *unused) {
    if (!open_switch()) _exit(NOT_BEGUN);
    for (;;) {
        pthread_barrier_wait(&barrier);
        /* A barrier wakes the threads one after the other, and the race takes microseconds. */
        atomic_fetch_add(&arrivals, 1);
        while (atomic_load(&arrivals) % 2 != 0) continue;
        db_xa_switch.commit(&raced, RMID, 0);
        pthread_barrier_wait(&barrier);
    }
    return unused;
}

/* Never returns. A round that does not end in time is ended by SIGALRM. */
static void race(void) {
    pthread_t threads[2];
    pthread_barrier_init(&barrier, NULL, 3);
    if (!open_records()) _exit(NOT_BEGUN);
    for (int at = 0; at < 2; at++) pthread_create(&threads[at], NULL, commit_in_each_round, NULL);
    for (int round = 0; round < 100000; round++) {
        raced = (XID){7, sizeof round, 0, ""};
        memcpy(raced.data, &round, sizeof round);
        alarm(30);
        if (db_xa_switch.start(&raced, RMID, 0) != XA_OK || !put() ||
            db_xa_switch.end(&raced, RMID, TMSUCCESS) != XA_OK ||
            db_xa_switch.prepare(&raced, RMID, 0) != XA_OK) {
            _exit(round == 0 ? NOT_BEGUN : 1);
        }
        pthread_barrier_wait(&barrier);
        pthread_barrier_wait(&barrier);
    }
    _exit(0);
}

static bool racing_commits_break_the_process(void) {
    int status;
    puts("(in each round, a new branch is prepared, and two threads call xa_commit for it at once)");
    pid_t child = fork();
    if (child == 0) race();
    if (child < 0 || waitpid(child, &status, 0) != child) return false;
    bool broken = WIFSIGNALED(status) || WEXITSTATUS(status) == 1;
    puts(broken ? "(the process ends, hangs, or can prepare no more branches)" : "(no harm)");
    return broken;
}

int main(int count, char **arguments) {
    static const struct {
        const char *name;
        bool (*is_seen)(void);
    } defects[] = {
        {"crash_garbles_a_prepared_xid", crash_garbles_a_prepared_xid},
        {"forget_accepts_any_xid", forget_accepts_any_xid},
        {"lengths_are_ignored", lengths_are_ignored},
        {"racing_commits_break_the_process", racing_commits_break_the_process},
    };
    setvbuf(stdout, NULL, _IONBF, 0);
    for (size_t at = 0; count == 3 && at < sizeof defects / sizeof *defects; at++) {
        home = arguments[2];
        if (strcmp(arguments[1], defects[at].name) == 0) _exit(defects[at].is_seen() ? 0 : 1);
    }
    fputs("usage: berkeley DEFECT FOLDER\n", stderr);
    return 2;
}
