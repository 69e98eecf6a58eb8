"""Real Mosquitto and Postgres processes on free loopback ports, as root or not.

Each is a context manager. A test whose server is not installed skips with the reason.
"""

import itertools
import os
import pwd
import random
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import psycopg
import pytest

DEADLINE_S = 120

# Below the kernel's ephemeral range, so that no outgoing connection takes a port while its server
# is down for a restart.
_PORTS = range(12000, 32000)


def free_port():
    while True:
        port = random.SystemRandom().choice(_PORTS)
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        return port


def wait_until(condition, what="the condition", timeout=DEADLINE_S):
    """Poll until `condition()` is true, and return its value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout} s for {what}")
        time.sleep(0.02)
    return value


def program(name, *folders):
    """The path of a system program, or a skip."""
    search = os.pathsep.join([*map(str, folders), os.environ.get("PATH", ""), "/usr/sbin"])
    return shutil.which(name, path=search) or pytest.skip(f"{name} is not installed")


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class _Server:
    """A process with a folder, a log and a port of its own, which it keeps across restarts."""

    host = "127.0.0.1"

    def __init__(self, port=None):
        self.port = port or free_port()
        self.folder = Path(tempfile.mkdtemp(prefix="gridflock-test-"))
        self.process = None

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.kill()
        shutil.rmtree(self.folder, ignore_errors=True)

    @property
    def log(self):
        return (self.folder / "server.log").read_text(errors="replace")

    def _spawn(self, command, is_ready, **options):
        with (self.folder / "server.log").open("ab") as log:
            self.process = subprocess.Popen(
                command, stdout=log, stderr=log, cwd=self.folder, **options
            )
        wait_until(lambda: self.process.poll() is not None or is_ready(), f"{command[0]} to start")
        if self.process.poll() is not None:
            raise RuntimeError(f"{command[0]} did not start:\n{self.log}")

    def _end(self, how):
        if self.process is not None:
            self.process.send_signal(how)
            self.process.wait(DEADLINE_S)
            self.process = None


class Mosquitto(_Server):
    """A broker that keeps nothing on disk, so `kill()` and then `start()` loses all its state.

    `config` replaces the lines after `listener`. `tuned=False` leaves Mosquitto's own queue sizes.
    """

    TUNING = "max_queued_messages 0\nmax_inflight_messages 1000\n"

    def __init__(self, config="allow_anonymous true", *, tuned=True, port=None):
        self._program = program("mosquitto")
        super().__init__(port)
        self.url = f"mqtt://{self.host}:{self.port}"
        # As root Mosquitto would become another user, who cannot read a test's files.
        user = "user root\n" if os.geteuid() == 0 else ""
        (self.folder / "mosquitto.conf").write_text(
            f"{user}set_tcp_nodelay true\n{self.TUNING if tuned else ''}"
            f"listener {self.port} {self.host}\n{config}\n"
        )

    def start(self):
        self._spawn([self._program, "-c", "mosquitto.conf"], lambda: listening(self.port))

    def kill(self):
        self._end(signal.SIGKILL)


class Postgres(_Server):
    """A cluster whose superuser `gridflock` needs no password. `new_database()` gives a URL."""

    def __init__(self, *, durable=False):
        versions = sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True)
        self._bin = Path(program("initdb", *versions)).parent
        super().__init__()
        self._durable = durable
        self._numbers = itertools.count()
        self._user = {}
        if os.geteuid() == 0:  # Postgres refuses to run as root.
            nobody = pwd.getpwnam("nobody")
            self._user = {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
            os.chown(self.folder, nobody.pw_uid, nobody.pw_gid)

    def start(self):
        if not (self.folder / "data").exists():
            options = ["-U", "gridflock", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync"]
            subprocess.run(
                [self._bin / "initdb", "-D", "data", *options],
                cwd=self.folder,
                check=True,
                capture_output=True,
                **self._user,
            )
        command = [self._bin / "postgres", "-D", "data", "-h", self.host, "-p", str(self.port)]
        command += ["-k", "", *([] if self._durable else ["-F"])]
        self._spawn(command, self._answers, **self._user)

    def kill(self):
        """Stop at once, as in a crash: the next start recovers from the write-ahead log."""
        self._end(signal.SIGQUIT)

    def url(self, database="postgres"):
        return f"postgresql://gridflock@{self.host}:{self.port}/{database}"

    def execute(self, statement, database="postgres"):
        with psycopg.connect(
            self.url(database), autocommit=True, client_encoding="UTF8"
        ) as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def new_database(self, encoding="UTF8"):
        name = f"test_{next(self._numbers)}"
        self.execute(f"CREATE DATABASE {name} ENCODING '{encoding}' TEMPLATE template0")
        return self.url(name)

    def _answers(self):
        try:
            return self.execute("SELECT 1")
        except psycopg.OperationalError:
            return False


class PgBouncer(_Server):
    """Pools a cluster's connections by transaction, over fewer than the daemon opens."""

    def __init__(self, postgres):
        self._program = program("pgbouncer")
        super().__init__()
        self._postgres = postgres
        self.folder.chmod(0o755)
        (self.folder / "users").write_text('"gridflock" ""\n')
        (self.folder / "pgbouncer.ini").write_text(
            f"[databases]\n* = host={postgres.host} port={postgres.port}\n"
            f"[pgbouncer]\nlisten_addr = {self.host}\nlisten_port = {self.port}\n"
            "unix_socket_dir =\nauth_type = trust\nauth_file = users\n"
            "pool_mode = transaction\ndefault_pool_size = 2\nserver_round_robin = 1\n"
        )

    def start(self):
        user = ["--user", "nobody"] if os.geteuid() == 0 else []
        self._spawn([self._program, *user, "pgbouncer.ini"], lambda: listening(self.port))

    def kill(self):
        self._end(signal.SIGKILL)

    def new_database(self):
        return self._postgres.new_database().replace(f":{self._postgres.port}/", f":{self.port}/")
