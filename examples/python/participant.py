"""A participant over PostgreSQL for one caller, by docs/http-protocol.md.

    JTA_PEER_TOKEN=... participant.py postgres://app@db/shop PORT

Its application is the table of keys and values that `jta tck` asks for.
"""

import base64
import hmac
import os
import re
import sys
import threading
import uuid
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import psycopg
from psycopg import errors, sql
from psycopg.rows import TupleRow

Connection = psycopg.Connection[TupleRow]
Answer = tuple[int, str, str, str]  # the status, the code, the detail and the body
TOKEN, DATABASE = os.environ["JTA_PEER_TOKEN"].encode(), sys.argv[1]
XID = r"(?!-1:)-?[0-9]{1,10}:([0-9a-f]{2}){1,64}:([0-9a-f]{2}){0,64}"
MAX_IMPORTS, MAX_ENDED, MAX_SECONDS = 64, 10_000, 60


@dataclass
class Import:
    start: str
    timer: threading.Timer
    id: str = field(default_factory=lambda: uuid.uuid4().hex)
    lock: threading.Lock = field(default_factory=threading.Lock)  # guards `db`
    db: Connection | None = None
    seen: set[int] = field(default_factory=set)
    running: int = 0
    failure: str = ""  # a rollback code


lock = threading.Lock()  # guards `imports`, `ended` and each import's counts
imports: dict[str, Import] = {}
ended: dict[tuple[str, str], str] = {}  # the id of the import, by XID and start
idle: list[Connection] = []


def connect() -> Connection:
    with lock:
        kept = idle.pop() if idle else None
    return kept or psycopg.connect(DATABASE, autocommit=True)


def query(statement: str | sql.Composed, *values: object) -> list[TupleRow]:
    db = connect()
    try:
        cursor = db.execute(statement, values or None)
        return cursor.fetchall() if cursor.description else []
    finally:
        idle.extend([] if db.closed else [db])


def gid(xid: str) -> str:
    """PostgreSQL's name for a branch, which must be under 200 bytes."""
    number, *parts = xid.split(":")
    return ":".join(["peer", number, *(base64.b64encode(bytes.fromhex(p)).decode() for p in parts)])


def prepared() -> list[str]:
    rows = query("SELECT gid FROM pg_prepared_xacts WHERE database = current_database()")
    names = [row[0].split(":")[1:] for row in rows if row[0].startswith("peer:")]
    return [":".join([n, *(base64.b64decode(p).hex() for p in parts)]) for n, *parts in names]


def take(xid: str, start: str, named: str = "") -> Import | None:
    """Closes an import to further requests. An empty `start` or `named` stands for any."""
    with lock:
        held = imports.get(xid)
        if held and start in ("", held.start) and named in ("", held.id):
            ended[xid, held.start] = imports.pop(xid).id
            held.timer.cancel()
        elif start and not named:
            ended.setdefault((xid, start), "")
        if len(ended) > MAX_ENDED:
            del ended[next(iter(ended))]
        return None if xid in imports else held


def end(held: Import, statement: str | sql.Composed) -> str | None:
    """Ends an import's transaction, and gives PostgreSQL's tag for what it did."""
    running, busy, held.failure = held.running, held.db, held.failure or "XA_RBROLLBACK"
    if running and busy and not busy.closed:
        query("SELECT pg_terminate_backend(%s)", busy.info.backend_pid)
    with held.lock:
        db, held.db = held.db, None
        if db is None or running:
            return db.close() if db else None
        tag = db.execute(statement).statusmessage
    idle.append(db)
    return tag


def undo(xid: str, start: str) -> bool:
    held = take(xid, start)
    if held:
        end(held, "ROLLBACK")
    return held is not None


def prepare(xid: str, start: str, named: str, requests: int) -> str:
    held = take(xid, start, named)
    if not held:
        return "XA_OK" if ended.get((xid, start)) == named and xid in prepared() else "XAER_NOTA"
    if held.running or held.failure or sorted(held.seen) != list(range(1, requests + 1)):
        end(held, "ROLLBACK")
        return held.failure
    # After a failed statement, PostgreSQL takes this for a rollback and reports no error.
    tag = end(held, sql.SQL("PREPARE TRANSACTION {}").format(gid(xid)))
    return "XA_OK" if tag == "PREPARE TRANSACTION" else "XA_RBROLLBACK"


def finish(verb: str, xid: str) -> str:
    try:
        query(sql.SQL("{} PREPARED {}").format(sql.SQL(verb), gid(xid)))
    except errors.UndefinedObject:
        return "XAER_NOTA"
    return "XA_OK"


def request(xid: str, start: str, number: int, named: str, seconds: float,
            statement: str, values: tuple[str, ...]) -> Answer:
    with lock:
        if (xid, start) in ended or named not in ("", imports[xid].id if xid in imports else ""):
            return 409, "XAER_NOTA", "the branch has ended", ""
        if xid not in imports:
            if len(imports) >= MAX_IMPORTS:
                return 503, "XAER_RMERR", "too many open transactions", ""
            imports[xid] = Import(start, threading.Timer(seconds, undo, (xid, start)))
            imports[xid].timer.start()
        held = imports[xid]
        if held.failure or held.start != start or number in held.seen:
            return 409, held.failure or "XAER_DUPID", "", ""
        held.seen.add(number)
        held.running += 1
    with held.lock:
        try:
            if held.db is None and not held.failure:
                held.db = connect()
                held.db.execute("BEGIN")
            if held.db is None or held.failure:
                return 409, held.failure, "", ""
            return 200, "XA_OK", held.id, "".join(held.db.execute(statement, values).fetchone() or ())
        except Exception as error:
            lost = isinstance(error, errors.DeadlockDetected)
            held.failure = "XA_RBDEADLOCK" if lost else "XA_RBROLLBACK"
            return 500, "XA_OK", held.id, ""
        finally:
            with lock:
                held.running -= 1


class Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm, wbufsize = "HTTP/1.1", True, -1

    def header(self, name: str, pattern: str = "[0-9]{1,20}", default: str | None = None) -> str:
        values = self.headers.get_all(name, [])
        if not values and default is not None:
            return default
        if len(values) != 1 or not re.fullmatch(pattern, values[0]):
            raise ValueError(f"the header {name} is missing or malformed")
        return str(values[0])

    def call(self, name: str) -> Answer:
        if name in ("identify", "recover"):
            xids = prepared()
            listing = (str(len(xids)), "".join(f"{xid}\n" for xid in xids))
            return (200, "XA_OK", *listing) if name == "recover" else (200, "XA_OK", "", "")
        xid, start = self.header("JTA-Branch", XID), self.header("JTA-Start", default="")
        if name == "prepare":
            named, count = self.header("JTA-Import", "[!-~]+"), self.header("JTA-Requests", r"\d{1,5}")
            return 200, prepare(xid, start, named, int(count)), "", ""
        if name == "rollback" and undo(xid, start):
            return 200, "XA_OK", "", ""
        verb = {"commit": "COMMIT", "rollback": "ROLLBACK"}.get(name)
        return 200, finish(verb, xid) if verb else "XAER_NOTA", "", ""

    def work(self, key: str, value: str) -> Answer:
        statement, values = "SELECT value FROM jta_tck WHERE name = %s", (key, value)[:1]
        if self.command == "PUT":
            statement, values = ("INSERT INTO jta_tck VALUES (%s, %s) ON CONFLICT (name) "
                                 "DO UPDATE SET value = excluded.value RETURNING ''"), (key, value)
        elif "JTA-Branch" not in self.headers:
            return 200, "XA_OK", "", "".join(row[0] for row in query(statement, key))
        seconds = int(self.header("JTA-Timeout", default=f"{MAX_SECONDS}000")) / 1000
        return request(self.header("JTA-Branch", XID), self.header("JTA-Start"),
                       int(self.header("JTA-Request")), self.header("JTA-Import", "[!-~]+", ""),
                       min(seconds, MAX_SECONDS), statement, values)

    def serve(self) -> None:
        if not hmac.compare_digest(self.headers.get("JTA-Token", "").encode(), TOKEN):
            return self.send_error(401)
        folder, _, name = self.path.rpartition("/")
        if folder != ("/jta" if self.command == "POST" else "/jta-tck"):
            return self.send_error(404)
        try:
            given = self.rfile.read(int(self.header("Content-Length", "[0-9]{1,3}", "0"))).decode()
            self.header("JTA-Version", "1")
            status, code, detail, body = self.call(name) if folder == "/jta" else self.work(name, given)
        except ValueError as error:
            status, code, detail, body, self.close_connection = 400, "XAER_INVAL", str(error), "", True
        except psycopg.Error as error:
            status, code, detail, body = 200, "XAER_RMFAIL", type(error).__name__, ""
        self.send_response_only(status)
        self.send_header("JTA-Answer", f"{code} {IDENTITY} {detail}".strip())
        self.send_header("Cache-Control", "no-store")
        self.send_header("Content-Length", str(len(body.encode())))
        self.end_headers()
        self.wfile.write(body.encode())

    do_GET = do_PUT = do_POST = serve


query("CREATE TABLE IF NOT EXISTS jta_tck (name varchar(32) PRIMARY KEY, value varchar(32) NOT NULL)")
query("CREATE TABLE IF NOT EXISTS jta_participant AS SELECT gen_random_uuid() AS identity")
IDENTITY = query("SELECT identity FROM jta_participant")[0][0]
ThreadingHTTPServer.request_queue_size = 128
server = ThreadingHTTPServer(("127.0.0.1", int(sys.argv[2])), Handler)
print(f"serving on http://127.0.0.1:{server.server_port}", flush=True)
server.serve_forever()
