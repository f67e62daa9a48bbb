"""A pause, a lost link and a termination, under ARTIQ's own artiq_master and core device link."""

import os
import socket
import struct
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pytest

import dfs_pulses
from dfs_drivers.emulators.base import listen
from dfs_pulses import InputError
from dfs_pulses.instruments.rack import Rack
from dfs_pulses.instruments.wiring import Wiring
from drivers.artiq import crate, lab
from support import ROOT

artiq = pytest.importorskip("artiq", reason="ARTIQ is not installed")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning"),
]

RECALIBRATE = """
import time
from artiq.experiment import EnvExperiment

class Recalibrate(EnvExperiment):
    def run(self):
        time.sleep(3)
        self.set_dataset("carrier", 201e6, broadcast=True)
"""


class CoreDevice:
    """Answers the greeting of ARTIQ's link. `links` are the connections that hosts hold."""

    def __init__(self):
        self.links = []

    def talk(self, connection):
        version = artiq.__version__.encode()
        text = struct.pack("<l", len(version)) + version
        self.links.append(connection)
        try:
            assert connection.recv(14, socket.MSG_WAITALL) == b"ARTIQ coredev\n"
            connection.sendall(b"e")
            while connection.recv(5, socket.MSG_WAITALL):
                connection.sendall(b"\x5a" * 4 + b"\x02AROR" + text + b"\x01")
        finally:
            self.links.remove(connection)


def free_ports(count):
    with ExitStack() as stack:
        made = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [each.getsockname()[1] for each in made]


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, Path("master.log").read_text()
        time.sleep(0.05)


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def master(ports):
    """artiq_master on loopback, with its scheduler and its datasets."""
    from sipyco.pc_rpc import Client

    Path("repository").mkdir()
    command = [sys.executable, "-m", "artiq.frontend.artiq_master"]
    command += ["--no-localhost-bind", "--bind", "127.0.0.1"]
    for name, port in zip(["control", "notify", "logging", "broadcast"], ports, strict=True):
        command += [f"--port-{name}", str(port)]
    paths = os.pathsep.join([str(ROOT / "tests"), os.environ.get("PYTHONPATH", "")])
    with (
        Path("master.log").open("w") as log,
        subprocess.Popen(
            command, env=os.environ | {"PYTHONPATH": paths}, stdout=log, stderr=log
        ) as process,
        ExitStack() as stack,
    ):
        stack.callback(process.terminate)
        until(lambda: listens(ports[0]))
        clients = [Client("127.0.0.1", ports[0], name) for name in ("schedule", "dataset_db")]
        for client in clients:
            stack.callback(client.close_rpc)
        yield clients


def submit(scheduler, file, priority):
    wanted = {"file": file, "class_name": None, "arguments": {}, "log_level": 30}
    return scheduler.submit("main", wanted, priority)


def test_a_pause_a_lost_link_and_a_termination():
    core, (port, *ports) = CoreDevice(), free_ports(5)
    tables = lab.on_mains(dds=lab.with_datasets())
    tables["instrument"][0] |= {"port": port, "timeout": "2.5 s"}
    config, order = dfs_pulses.load_config(tables), np.arange(10)
    dfs_pulses.compile_programs(config, ".", shots=1)
    Path("recalibrate.py").write_text(RECALIBRATE)
    rack, events, incidents = Rack(config, Wiring(config)), [], []
    rack.prepare(dfs_pulses.plan(config).programs())
    rack.on_event, rack.on_incident = events.append, incidents.append
    with listen("127.0.0.1", 0, core.talk) as core_port:
        db = crate.device_db(compiles=True, port=core_port)
        Path("device_db.py").write_text(f"device_db = {db!r}")
        with master(ports) as (scheduler, datasets):
            datasets.set("carrier", 200e6)
            datasets.set("strength", 0.25)
            ours = submit(scheduler, "kasli.py", priority=0)
            until(lambda: listens(port))
            with rack.running():  # while it is still compiling
                rack.play(order, 0, 0)
            assert [event.kind for event in events] == ["paused", "resumed", "values"]
            until(lambda: not core.links)  # so that the idle kernel can run

            with pytest.raises(InputError, match="asked to terminate") as caught, rack.running():
                submit(scheduler, "recalibrate.py", priority=1)
                while events[-1].values["carrier"] == 200e6:
                    rack.play(order, 0, 0)
                paused, resumed, _ = events[-3:]
                assert "other experiments" in paused.reason
                assert paused.clock + 2.5 < resumed.clock <= rack.began
                assert not incidents

                (link,) = core.links
                link.shutdown(socket.SHUT_RDWR)
                rack.play(order, 0, 0)
                (incident,) = incidents
                assert "ConnectionResetError" in incident.reason or "BrokenPipe" in incident.reason

                long_block = np.zeros(10_000, int)
                rack.play(long_block, 0, 0, meanwhile=lambda: scheduler.request_termination(ours))
            assert not hasattr(caught.value, "__notes__")
            until(lambda: not scheduler.get_status())
    assert "Traceback" not in Path("master.log").read_text()
