"""A stand-in for a MicroPython board on a pty: its prompts, its raw REPL, and a folder as its filesystem.

The code that the host sends runs on CPython. The firmware is only a console that knows a few commands.
"""

import builtins
import errno
import io
import os
import select
import threading
import tty
from types import SimpleNamespace

from ubms import VERSION
from ubms.config import decode

RAW_BANNER = b"raw REPL; CTRL-B to exit\r\n>"
BLOCK = 4096


class Reset(BaseException):
    pass


class Unplugged(BaseException):
    pass


class FakeBoard:
    def __init__(
        self, folder, version=(1, 25, 0), platform="rp2", mpy=4870, blocks=352, heap=245_952, frozen=None
    ):
        self.folder = folder
        folder.mkdir(exist_ok=True)
        self.implementation = SimpleNamespace(name="micropython", version=(*version, ""), _mpy=mpy)
        self.platform, self.blocks, self.heap, self.frozen = platform, blocks, heap, frozen
        self.current_flows = self.strapped = self.corrupts = False
        self.boot_error = None
        self.changes = []  # each change to the filesystem
        self.cut_at = None  # the power fails in place of this change
        self.full_at = None
        self.port = str(folder.with_name(folder.name + "-port"))
        self.plug_in()

    def plug_in(self):
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        os.symlink(os.ttyname(self._slave), self.port)
        self._stop = False
        self._boot()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def unplug(self):
        self._stop = True
        self._thread.join()

    def files(self):
        found = (path for path in self.folder.rglob("*") if path.is_file())
        return {path.relative_to(self.folder).as_posix(): path.read_bytes() for path in found}

    def put(self, name, content):
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        (self.folder / name).write_bytes(content)

    def _boot(self, maintenance=False):
        if (marker := self.folder / "ubms.maintenance").exists():
            marker.unlink()
            maintenance = True
        starts = (self.folder / "ubms.cfg").exists() and not (maintenance or self.strapped or self.boot_error)
        self.mode = "app" if starts else "repl"
        self._line = b""
        self._globals = {"__builtins__": vars(builtins) | {"__import__": self._import, "open": self._open}}

    def _serve(self):
        try:
            while not self._stop:
                if select.select([self._master], [], [], 0.01)[0]:
                    for byte in os.read(self._master, 65536):
                        getattr(self, f"_in_{self.mode}")(bytes([byte]))
        except Unplugged:
            pass
        finally:
            os.unlink(self.port)
            os.close(self._master)
            os.close(self._slave)

    def _say(self, data):
        os.write(self._master, data)

    def _take_line(self, byte):
        if byte == b"\r":
            line, self._line = self._line, b""
            self._say(line + b"\r\n")
            return line.decode()
        self._line = b"" if byte < b" " else self._line + byte
        return None

    def _in_app(self, byte):
        line = self._take_line(byte)
        if line is None:
            return
        if line == "maintenance force" or (line == "maintenance" and not self.current_flows):
            return self._boot(maintenance=True)
        config = decode((self.folder / "ubms.cfg").read_bytes())
        answers = {
            "version": f"ubms {VERSION} some board {config.checksum:08x}\r\n",
            "status": "faults: monitor_link\r\n",
            "maintenance": "refused: 12.0 A flows. Type maintenance force\r\n",
        }
        self._say(answers.get(line, "").encode() + b"ubms> ")

    def _in_repl(self, byte):
        if byte == b"\x01":
            self.mode = "raw"
            self._say(RAW_BANNER)
        elif (
            byte == b"\x04" and (self.folder / "ubms.cfg").exists() and not (self.strapped or self.boot_error)
        ):
            self._say(b"MPY: soft reboot\r\n")  # like the firmware, it shows no prompt until it is asked
            self._boot()
        elif byte == b"\x04":
            error = f"Traceback (most recent call last):\r\n{self.boot_error}\r\n" if self.boot_error else ""
            self._say(f"MPY: soft reboot\r\n{error}MicroPython v1.25.0\r\n>>> ".encode())
        elif self._take_line(byte) is not None:
            self._say(b">>> ")

    def _in_raw(self, byte):
        if byte == b"\x01" and self._line == b"\x05A":
            self.mode, self._line = "paste", b""
            self._say(b"R\x01\xff\xff")
        elif byte == b"\x01":
            self._line = b""
            self._say(RAW_BANNER)
        elif byte == b"\x02":
            self.mode, self._line = "repl", b""
        elif byte == b"\x04":
            self._say(b"OK\r\nMPY: soft reboot\r\n" + RAW_BANNER)
        else:
            self._line += byte

    def _in_paste(self, byte):
        if byte != b"\x04":
            self._line += byte
            return
        code, self._line, self.mode = self._line, b"", "raw"
        self._say(b"\x04")
        output, error = io.StringIO(), ""
        self._globals["print"] = lambda *words, **options: print(*words, **options, file=output)
        try:
            exec(code, self._globals)
        except Reset:
            return self._boot()
        except OSError as failure:
            error = f"Traceback (most recent call last):\r\nOSError: [Errno {failure.errno}] "
            error += errno.errorcode[failure.errno]
        self._say(f"{output.getvalue()}\x04{error}\x04>".encode())

    def _change(self, *what):
        if len(self.changes) == self.cut_at:
            raise Unplugged
        if len(self.changes) == self.full_at:
            raise OSError(errno.ENOSPC, "")
        self.changes.append(what)

    def _at(self, path):
        return self.folder / path.lstrip("/")

    def _open(self, path, mode="r"):
        if "w" not in mode:
            return self._at(path).open(mode)
        self._at(path).write_bytes(b"")

        def write(data):
            self._change("write", path)
            with self._at(path).open("ab") as file:
                file.write(data[::-1] if self.corrupts else data)

        return SimpleNamespace(write=write, close=lambda: None)

    def _import(self, name, *arguments):
        def changing(action):
            def act(*paths):
                self._change(action.__name__, *paths)
                action(*map(self._at, paths))

            return act

        def reset():
            raise Reset

        def statvfs(_):
            used = sum(-(-len(content) // BLOCK) for content in self.files().values())
            return BLOCK, BLOCK, self.blocks, self.blocks - used

        if name == "ubms" and not self.frozen:
            raise ImportError(name)
        modules = {
            "sys": SimpleNamespace(
                implementation=self.implementation, platform=self.platform, path=["", "/lib"]
            ),
            "gc": SimpleNamespace(mem_free=lambda: self.heap, mem_alloc=lambda: 0),
            "ubms": SimpleNamespace(VERSION=self.frozen),
            "machine": SimpleNamespace(reset=reset),
            "time": SimpleNamespace(sleep_ms=lambda _: None),
            "os": SimpleNamespace(
                listdir=lambda: os.listdir(self.folder),
                ilistdir=lambda at: [
                    (path.name, path.stat().st_mode & 0xC000) for path in self._at(at).iterdir()
                ],
                stat=lambda path: tuple(self._at(path).stat()),
                getcwd=lambda: "/",
                statvfs=statvfs,
                sync=lambda: None,
                **{
                    action.__name__: changing(action) for action in (os.remove, os.rename, os.mkdir, os.rmdir)
                },
            ),
        }
        return modules.get(name) or __import__(name, *arguments)
