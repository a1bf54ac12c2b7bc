"""A participant over PostgreSQL for one caller, by docs/http-protocol.md, with the routes of `jta tck`.

Usage: JTA_PEER_TOKEN=... participant.py postgres://app@db/shop PORT
"""

import hmac
import os
import re
import sys
import threading
import uuid
from base64 import b64decode, b64encode
from contextlib import closing
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import psycopg
from psycopg.rows import TupleRow

TOKEN, DATABASE, PORT = os.environ["JTA_PEER_TOKEN"].encode(), sys.argv[1], int(sys.argv[2])
XID = "(?!-1:)-?[0-9]{1,10}:([0-9a-f]{2}){1,64}:([0-9a-f]{2}){0,64}"
MAX_IMPORTS, MAX_ENDED, MAX_MILLISECONDS = 64, 10_000, 60_000
GET = "SELECT value FROM jta_tck WHERE name = %(key)s"
PUT = "INSERT INTO jta_tck VALUES (%(key)s, %(value)s) ON CONFLICT (name) DO UPDATE SET value = %(value)s"


class Import:
    def __init__(self, xid: str, start: str, begin: str, seconds: float) -> None:
        self.start, self.id, self.running, self.failure = start, uuid.uuid4().hex, 0, ""
        self.seen: set[int] = set()
        self.db, self.turn = psycopg.connect(DATABASE, autocommit=True), threading.Lock()
        self.pid = self.db.execute(begin).connection.info.backend_pid
        self.timer = threading.Timer(seconds, end, (xid, start, self.id))
        self.timer.start()


lock = threading.Lock()  # guards the two tables, and each import's counts
imports: dict[str, Import] = {}
ended: dict[tuple[str, str], str] = {}  # by XID and start: the import's id, or "committed"


def query(statement: str, **values: object) -> list[TupleRow]:
    with psycopg.connect(DATABASE, autocommit=True) as db:
        cursor = db.execute(statement, values or None)
        return cursor.fetchall() if cursor.description else []


def gid(xid: str) -> str:
    """PostgreSQL's name for a branch, quoted. It must be under 200 bytes."""
    number, *parts = xid.split(":")
    return "'" + ":".join(["peer", number, *(b64encode(bytes.fromhex(p)).decode() for p in parts)]) + "'"


def prepared() -> list[str]:
    """Lists the prepared branches. A standby or another database would leave some out."""
    rows = query("SELECT array(SELECT gid FROM pg_prepared_xacts WHERE database = current_database()) "
                 "FROM jta_participant WHERE identity = %(own)s AND NOT pg_is_in_recovery()", own=IDENTITY)
    if not rows:
        raise psycopg.OperationalError()
    names = [name.split(":")[1:] for name in rows[0][0] if name.startswith("peer:")]
    return [":".join([number, *(b64decode(p).hex() for p in parts)]) for number, *parts in names]


def note(xid: str, start: str, how: str) -> None:
    ended[xid, start] = how
    if len(ended) > MAX_ENDED:
        del ended[next(iter(ended))]


def end(xid: str, start: str, named: str, requests: int = 0) -> str | None:
    """Prepares an import that has run exactly `requests`, rolls back any other, and gives the vote."""
    with lock:
        held = imports.get(xid)
        if not held or start not in ("", held.start) or named not in ("", held.id):
            if start and not named:
                note(xid, start, ended.get((xid, start), ""))
            return None
        note(xid, held.start, imports.pop(xid).id)
        running, whole = held.running, sorted(held.seen) == list(range(1, requests + 1))
    held.timer.cancel()
    if running:
        query("SELECT pg_terminate_backend(%(pid)s)", pid=held.pid)
    with held.turn, closing(held.db):
        if running or held.failure or not whole:
            return held.failure or "XA_RBROLLBACK"
        # After a failed statement, PostgreSQL takes this for a rollback and reports no error.
        tag = held.db.execute(f"PREPARE TRANSACTION {gid(xid)}").statusmessage
        return "XA_OK" if tag == "PREPARE TRANSACTION" else "XA_RBROLLBACK"


class Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def header(self, name: str, pattern: str = "[0-9]{1,20}", default: str | None = None) -> str:
        values = self.headers.get_all(name, [default])
        if len(values) != 1 or values[0] is None or not (values[0] is default or re.fullmatch(pattern, values[0])):
            raise ValueError(f"the header {name} is missing or malformed")
        return str(values[0])

    def answer(self, code: str, detail: str = "", body: str = "", status: int = 200) -> None:
        self.send_response_only(status)
        self.send_header("JTA-Answer", f"{code} {IDENTITY} {detail}".strip())
        self.send_header("Cache-Control", "no-store")
        self.send_header("Content-Length", str(len(body.encode())))
        self.end_headers()
        self.wfile.write(body.encode())

    def call(self, name: str) -> None:
        if name == "identify":
            return self.answer("XA_OK")
        if name == "recover":
            return self.answer("XA_OK", str(len(xids := prepared())), "".join(f"{xid}\n" for xid in xids))
        if name not in ("prepare", "commit", "rollback", "forget"):
            raise ValueError("there is no call of that name")
        xid = self.header("JTA-Branch", XID)
        start = self.header("JTA-Start", default=None if name == "prepare" else "")
        if name == "prepare":
            named = self.header("JTA-Import", "[!-~]+")
            vote = end(xid, start, named, int(self.header("JTA-Requests", "[0-9]{1,5}")))
            repeated = not vote and ended.get((xid, start)) == named and xid in prepared()
            return self.answer(vote or ("XA_OK" if repeated else "XAER_NOTA"))
        if name == "forget":
            return self.answer("XAER_NOTA")
        if name == "commit" and ended.get((xid, start)) == "committed":
            return self.answer("XA_OK")
        # The import may be a stray one, beside a branch that was prepared before a restart.
        if name == "rollback" and end(xid, start, "") and xid not in prepared():
            return self.answer("XA_OK")
        query(f"{name} PREPARED {gid(xid)}")
        with lock:
            note(xid, start, "committed" if start and name == "commit" else "")
        self.answer("XA_OK")

    def work(self, statement: str, values: dict[str, str]) -> None:
        if statement == GET and "JTA-Branch" not in self.headers:
            return self.answer("XA_OK", body="".join(row[0] for row in query(GET, **values)))
        xid, start = self.header("JTA-Branch", XID), self.header("JTA-Start")
        number, named = int(self.header("JTA-Request")), self.header("JTA-Import", "[!-~]+", "")
        limit = min(int(self.header("JTA-Timeout", default=str(MAX_MILLISECONDS))), MAX_MILLISECONDS)
        level = self.header("JTA-Isolation", "read-(un)?committed|repeatable-read|serializable", "")
        begin = ["BEGIN", level and "ISOLATION LEVEL", level, self.header("JTA-Access", "read-only", "")]
        with lock:
            if (xid, start) in ended or named not in ("", imports[xid].id if xid in imports else ""):
                return self.answer("XAER_NOTA", "the branch has ended", status=409)
            if xid not in imports and len(imports) >= MAX_IMPORTS:
                return self.answer("XAER_RMERR", "too many open transactions", status=503)
            held = imports.get(xid) or Import(xid, start, " ".join(begin).replace("-", " "), limit / 1000)
            if held.failure or held.start != start or number in held.seen:
                return self.answer(held.failure or "XAER_DUPID", status=409)
            imports[xid], held.running, held.seen = held, held.running + 1, held.seen | {number}
        with held.turn:
            try:
                cursor = held.db.execute(statement, values)
                body = "".join(row[0] for row in cursor) if cursor.description else ""
            except Exception as error:
                lost = isinstance(error, (psycopg.errors.DeadlockDetected, psycopg.errors.SerializationFailure))
                body, held.failure = "", held.failure or ("XA_RBTRANSIENT" if lost else "XA_RBROLLBACK")
        with lock:
            held.running -= 1
        self.answer("XA_OK", held.id, body, 500 if held.failure else 200)

    def serve(self) -> None:
        folder, _, name = self.path.rpartition("/")
        if not hmac.compare_digest(self.headers.get("JTA-Token", "").encode(), TOKEN):
            return self.send_error(401)
        if folder != ("/jta" if self.command == "POST" else "/jta-tck"):
            return self.send_error(404)
        try:
            value = self.rfile.read(int(self.header("Content-Length", "[0-9]{1,3}", "0"))).decode()
            self.header("JTA-Version", "1")
            if folder == "/jta":
                return self.call(name)
            self.work(PUT if self.command == "PUT" else GET, {"key": name, "value": value})
        except ValueError as error:
            self.close_connection = True
            self.answer("XAER_INVAL", str(error), status=400)
        except psycopg.Error as error:
            code = "XAER_NOTA" if isinstance(error, psycopg.errors.UndefinedObject) else "XAER_RMFAIL"
            self.answer(code, status=200 if folder == "/jta" else 503)

    do_GET = do_PUT = do_POST = serve


query("CREATE TABLE IF NOT EXISTS jta_tck (name varchar(32) PRIMARY KEY, value varchar(32) NOT NULL)")
query("CREATE TABLE IF NOT EXISTS jta_participant AS SELECT gen_random_uuid() AS identity")
IDENTITY = query("SELECT identity FROM jta_participant")[0][0]
ThreadingHTTPServer.request_queue_size = 128
server = ThreadingHTTPServer(("127.0.0.1", PORT), Handler)
print(f"serving on http://127.0.0.1:{server.server_port}", flush=True)
server.serve_forever()
