"""The ARTIQ driver on its emulator: campaigns, faults, and what the experiment's server takes."""

import ast
import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import dfs_pulses
from dfs_drivers.artiq import rows
from dfs_drivers.artiq.driver import Artiq
from dfs_drivers.artiq.emulator import ArtiqEmulator
from dfs_drivers.emulators import emulate
from dfs_pulses import InputError, InstrumentError
from dfs_pulses.instruments import Block
from drivers.artiq import lab
from drivers.rig import assert_as_simulated, emulated, play
from support import ROOT, assert_recovers, example, recorded

FAULTS = [(fault, stage) for fault, stages in ArtiqEmulator.stages.items() for stage in stages]
FAULTS = [(fault, stage) for fault, stage in FAULTS if stage != "between"]


def text(tables):
    driver = Artiq(dfs_pulses.load_config(tables).instruments[0])
    return driver.native(np.zeros(1, int))[".py"].decode()


def rehearse(tables, shots):
    with emulate(tables, seed=5) as bench:
        result = dfs_pulses.run(tables, shots=shots, seed=5, out="real.dfs", drivers=bench.drivers)
        assert bench.live == []
    return result


def chopped():
    """The source stays on through the lab's own cooling."""
    return lab.ions({"source": "ttl9", "cool": "kernel", "sync": None}, sensing={"chop": True})


@pytest.mark.parametrize(
    "make",
    [
        lambda: example("ion-artiq"),
        lab.everything,
        *(pytest.param(x, marks=pytest.mark.slow) for x in (chopped, lab.lock_in, lab.repeated)),
    ],
)
def test_a_campaign_recovers_its_truth(make):
    result = rehearse(make(), 3000)
    assert result.std["gradient"] < 0.2 / 4  # a quarter of the truth
    assert_recovers(result, sigmas=4.5)
    assert not result.incidents


def own_gate_on_five():
    tables = lab.five_ions()
    tables["platform"]["settle_time"] = "20 us"
    (table,) = tables["instrument"]
    table["wiring"]["entangle"] = "kernel"
    del table["wiring"]["global"], table["dds"]["urukul1_ch1"]
    return tables


@pytest.mark.parametrize(
    "make", [lab.five_ions, lab.nv_centres, lab.with_tagger, lab.own_kernels, own_gate_on_five]
)
def test_the_lab_sees_the_pulses_of_a_dry_run(make):
    assert_as_simulated(rehearse(make(), 200), seed=5)


@pytest.mark.parametrize("make", [lab.lock_in, lab.five_ions])
def test_the_tables_put_out_the_programs(make):
    tables = make()
    wiring = tables["instrument"][0]["wiring"]
    outputs = {name: x for name, x in wiring.items() if "counter" not in x} | {"count": "ttl9"}
    config = dfs_pulses.load_config(tables).instruments[0].model_copy(update={"wiring": outputs})
    programs = lab.prepared(tables)[1]
    with emulated(config) as (driver, _, streams):
        driver.prepare(programs)
        driver.upload()
        for setting in range(len(programs)):
            play(driver, [setting])
    for stream, program in zip(streams, programs, strict=True):
        for channel in outputs:
            trace, wanted = stream.trace(channel), lab.scheduled(program, [channel])
            on = np.flatnonzero(np.abs(trace.values) > 1e-3)
            found = np.column_stack([trace.edges[on], trace.edges[on + 1], trace.values[on]])
            assert found == pytest.approx(np.reshape(wanted, (-1, 3)).real, abs=3e-4, rel=0)


def incidents_of(faults, tables):
    """Strike a campaign with each fault in turn, and see that it loses and doubles no shot."""
    played, shots = [], 6 * len(faults) + 3

    def strike_every_other_block(outcomes):
        played.append(outcomes)
        if faults and len(played) % 2:
            fault, stage = faults.pop()
            if stage == "upload":  # which only follows a failure
                bench.inject("kasli", "error", "arm")
            bench.inject("kasli", fault, stage)

    with emulate(tables, listener=strike_every_other_block) as bench:
        result = dfs_pulses.run(tables, shots=shots, out="x.dfs", drivers=bench.drivers)
        assert bench.live == []
    readings, kept = recorded("x.dfs")[1], 0
    for outcomes in played:
        block = np.column_stack(list(outcomes.values()))
        kept += len(block) * np.array_equal(readings[kept : kept + len(block)], block)
    assert kept == len(readings) == shots
    return result.incidents


@pytest.mark.slow
def test_every_fault_sets_its_block_aside_and_no_shot_is_lost_or_doubled():
    faults = [(fault, stage) for fault, stage in FAULTS if fault != "timeout"]
    incidents = incidents_of(faults, lab.ions(run={"block_shots": 3}))
    assert len(incidents) == 12 + 3 + 6 + 2  # link, before an upload, gates, RTIO
    assert sum("RTIOUnderflow" in reason for reason in incidents) == 1


@pytest.mark.slow
@pytest.mark.usefixtures("no_pauses")
def test_silence_at_any_stage_sets_its_block_aside():
    faults = [(fault, stage) for fault, stage in FAULTS if fault == "timeout"]
    run = {"block_shots": 3, "retries": 9, "timeout": "0.25 s"}
    incidents = incidents_of(faults, lab.ions(keys={"timeout": "0.25 s"}, run=run))
    # A busy computer may add a time-out of its own.
    assert sum("did not reply" in reason for reason in incidents) >= 4


def test_a_block_that_underflows_is_not_in_the_file():
    tables, played = lab.ions(run={"block_shots": 8}), []
    with emulate(tables, listener=played.append) as bench:
        bench.inject("kasli", "underflow", "wait")
        result = dfs_pulses.run(tables, shots=8, out="x.dfs", drivers=bench.drivers)
    assert "from shot 0: instrument 'kasli': the experiment reports RTIOU" in result.incidents[0]
    first, replay = (np.column_stack(list(outcomes.values())) for outcomes in played)
    assert recorded("x.dfs")[1].tolist() == replay.tolist() != first.tolist()


@pytest.mark.parametrize("ending", ["close", "safe"])
def test_a_block_stops_when_the_link_drops_or_on_request(ending):
    tables = lab.ions()
    with emulate(tables, real_time=True) as bench:
        driver = bench.drivers["artiq"](dfs_pulses.load_config(tables).instruments[0])
        driver.prepare(lab.prepared(tables)[1])
        driver.connect()
        driver.upload()
        driver.arm(Block(np.zeros(3000, int), 30.0))
        driver.start()
        with pytest.raises(InstrumentError, match="did not reply"):
            driver.wait(Block(np.zeros(1, int), 0.0, timeout=0.1))
        assert bench.live == ["kasli"]
        getattr(driver, ending)()
        deadline = time.monotonic() + 10
        while bench.live and time.monotonic() < deadline:
            time.sleep(0.01)
        driver.close()
        assert bench.live == []


@pytest.mark.slow
def test_a_pause_and_a_termination_can_be_rehearsed(caplog):
    tables = lab.ions(dds=lab.with_datasets(), run={"block_shots": 5})
    with emulate(tables) as bench:
        bench.inject("kasli", "pause", "between")
        bench.inject("kasli", "terminate", "between", after=1)
        with pytest.raises(InputError, match="asked to terminate; start it again"):
            dfs_pulses.run(tables, shots=20, out="x.dfs", drivers=bench.drivers)
        assert dfs_pulses.analyze("x.dfs").shots == 15
        result = dfs_pulses.resume("x.dfs", drivers=bench.drivers)
    assert (result.shots, result.incidents) == (20, ())
    assert "'kasli' has paused the campaign" in caplog.text
    assert np.diff(dfs_pulses.to_xarray("x.dfs")["time"].values)[4] > 0.4


def test_calibrate_finds_the_contrast_and_no_offset():
    tables = example("ion-artiq")
    with emulate(tables, seed=2) as bench:
        found = dfs_pulses.calibrate(tables, shots=600, out="x.json", drivers=bench.drivers)
    (warning,) = found.warnings
    assert "measured on emulators" in warning
    for fringe in found.fringes:
        assert abs(fringe.offset) < 4.5 * fringe.offset_std < 0.6 < fringe.contrast


def test_check_notices_an_experiment_for_another_wiring():
    with emulate(lab.ions()) as bench:
        retuned = lab.ions(dds={"urukul0_ch0": lab.tone(201)})
        assert dfs_pulses.check(retuned, drivers=bench.drivers) == {
            "kasli": "M-Labs,ARTIQ,emulated"
        }
        with pytest.raises(InputError, match=r"'ttl6'.*the wiring has.*'ttl9'.*compile"):
            dfs_pulses.check(lab.ions({"pump": "ttl9"}), drivers=bench.drivers)


def test_check_says_how_to_start_the_experiment():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(InstrumentError, match=r"nothing answers at 127\.0\.0\.1.*artiq_run"):
            dfs_pulses.check(lab.ions(keys={"port": closed.getsockname()[1]}))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs a loopback address of its own")
def test_the_command_serves_the_example_at_its_own_address():
    text = (ROOT / "configs/ion-artiq.toml").read_text("utf-8")
    Path("x.toml").write_text(text.replace("127.0.0.1", f"127.84.{os.getpid() % 256}.1"))
    command = [sys.executable, "-m", "dfs_drivers.emulators", "x.toml"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline().startswith("serving kasli")
            assert dfs_pulses.run("x.toml", shots=50, out="x.dfs").shots == 50
        finally:
            process.send_signal(signal.SIGTERM)


def test_compile_writes_one_experiment_in_which_names_stay_text():
    names = ["'+__import__('os').abort()+'", '"""\nraise SystemExit\n"""', "\\", "é\r{0}%s\u2028x"]
    wiring = dict(zip(["cool", "detect", "entangle", "pump"], names, strict=True))
    tables = lab.ions(wiring, keys={"name": "my kasli"}, run={"block_shots": 10})
    written = dfs_pulses.compile_programs(tables, "out", shots=25)
    assert [path.name for path in written if path.suffix == ".py"] == ["my_kasli.py"]
    odd, plain = ast.parse(Path("out/my_kasli.py").read_text("ascii")), ast.parse(text(lab.ions()))
    (differing,) = [
        a for a, b in zip(odd.body, plain.body, strict=True) if ast.dump(a) != ast.dump(b)
    ]
    assert ast.literal_eval(differing.value)["ttl"] == [*names, "ttl4"]
    imports = [x for x in ast.walk(odd) if isinstance(x, ast.Import | ast.ImportFrom)]
    packages = {(getattr(x, "module", None) or x.names[0].name).split(".")[0] for x in imports}
    assert packages - sys.stdlib_module_names == {"artiq", "numpy"}


def test_the_experiment_listens_on_loopback_by_default():
    assert "\nADDRESS = '127.0.0.1', 3390\n" in text(lab.nv_centres())


def load(*middle, tones=((80e6, 0.5),) * 4):
    table = [[0, rows.BEGIN, 0, 0], *middle, [99, rows.END, 0, 0]]
    return {"do": "load", "tones": tones, "tables": [table]}


def test_the_server_takes_only_numbers_for_wired_devices():
    requests = [
        (load([8, rows.TTL, 4, 1]), None),
        ({"do": "arm", "order": [1]}, "not loaded"),
        ({"do": "arm", "order": [-1]}, "not loaded"),
        ({"do": "arm", "order": []}, "no shots"),
        ({"do": "arm", "order": [0] * 10_001}, "too many"),
        ({"do": "arm", "order": [0]}, None),
        ({"do": "safe"}, None),
        ({"do": "play"}, "no block is armed"),
        ({"do": "serve"}, "no such request"),
        (load([8, rows.TTL, 5, 1]), "not wired"),
        (load([8, rows.TTL, -1, 1]), "not wired"),
        (load([8, rows.TTL, "ttl9", 1]), "not wired"),
        (load([8, rows.COOL, 0, 1]), "not wired"),
        (load([8, rows.TTL, 0, 2]), "does not take"),
        (load([8, rows.TONE, 0, 2**30]), "does not take"),
        (load([8, 14, 0, 0]), "no valid action"),
        (load(["1 + 1", rows.TTL, 0, 1]), "no valid time"),
        (load([8, rows.TRIGGER, 0, 1]), "not wired"),
        (load([8, rows.ENTANGLE, 0, 1]), "not wired"),
        (load(tones=[(80e6, 0.5)]), "one tone"),
        (load(tones=[(float("nan"), 0.5)] * 4), None),
        ({"do": "arm", "order": [0]}, "the frequency in Hz is nan"),
        (load(tones=[(80e6, 1.01)] * 4), None),
        ({"do": "arm", "order": [0]}, "the amplitude is 1.01"),
        (load(tones=[("carrier", 1)] * 4), None),
        ({"do": "arm", "order": [0]}, "there is no dataset 'carrier'"),
        (load([8, rows.TTL]), "ValueError"),
        ({"do": "load"}, "KeyError"),
        ({"do": "arm", "order": [0]}, "not loaded"),
    ]
    with emulated(dfs_pulses.load_config(lab.ions()).instruments[0]) as (driver, _, _):
        address = driver.options.address, driver.options.port
        with socket.create_connection(address, 5) as link, link.makefile() as replies:
            for request, complaint in requests:
                link.sendall(json.dumps(request).encode() + b"\n")
                error = json.loads(replies.readline()).get("error")
                assert complaint in error if complaint else error is None
        for other_protocol in b"GET / HTTP/1.1\r\n", b"[1]\n", b"\xff\n", b"[" * 10**5 + b"\n":
            with socket.create_connection(address, 5) as link:
                link.sendall(other_protocol)
                assert link.recv(99) == b""
