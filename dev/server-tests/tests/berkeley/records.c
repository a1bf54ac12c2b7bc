/* The application's side of Berkeley DB: numbered records in one database. */
#include <db.h>
#include <string.h>

enum { RECORD_SIZE = 32 };

static DB *records;

/* A queue locks single records, where the other kinds lock whole pages. */
int records_open(void) {
    int status = db_create(&records, NULL, DB_XA_CREATE);
    if (status == 0) status = records->set_re_len(records, RECORD_SIZE);
    if (status != 0) return status;
    return records->open(records, NULL, "records.db", NULL, DB_QUEUE,
                         DB_CREATE | DB_AUTO_COMMIT | DB_THREAD, 0600);
}

int records_close(void) { return records->close(records, 0); }

static DBT buffer(void *data, u_int32_t size) {
    DBT dbt;
    memset(&dbt, 0, sizeof dbt);
    dbt.data = data;
    dbt.size = dbt.ulen = size;
    dbt.flags = DB_DBT_USERMEM;
    return dbt;
}

/* With no transaction given, these work in the calling thread's branch. */
int records_put(db_recno_t number, char bytes[RECORD_SIZE]) {
    DBT key = buffer(&number, sizeof number), value = buffer(bytes, RECORD_SIZE);
    return records->put(records, NULL, &key, &value, 0);
}

/* Leaves the bytes as they are if the record is absent or locked. */
int records_get(db_recno_t number, char bytes[RECORD_SIZE]) {
    DBT key = buffer(&number, sizeof number), value = buffer(bytes, RECORD_SIZE);
    int status = records->get(records, NULL, &key, &value, 0);
    int absent = status == DB_NOTFOUND || status == DB_KEYEMPTY;
    return absent || status == DB_LOCK_NOTGRANTED || status == DB_LOCK_DEADLOCK ? 0 : status;
}

/* What an operator must do after a crash: commits the branch with these XID bytes, past the switch. */
int records_commit_natively(const char *home, const char gid[DB_GID_SIZE]) {
    DB_ENV *environment;
    DB_PREPLIST prepared;
    long count = 0;
    int status = db_env_create(&environment, 0);
    if (status != 0) return status;
    /* The switch opens only an environment that has a thread table. */
    environment->set_thread_count(environment, 25);
    status = environment->open(environment, home,
                               DB_CREATE | DB_INIT_LOCK | DB_INIT_LOG | DB_INIT_MPOOL |
                                   DB_INIT_TXN | DB_THREAD | DB_RECOVER,
                               0);
    if (status == 0) status = environment->txn_recover(environment, &prepared, 1, &count, DB_FIRST);
    if (status == 0) {
        int found = count == 1 && memcmp(prepared.gid, gid, DB_GID_SIZE) == 0;
        status = found ? prepared.txn->commit(prepared.txn, 0) : DB_NOTFOUND;
    }
    int closed = environment->close(environment, 0);
    return status != 0 ? status : closed;
}
