import json
import os
import re
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pandas as pd
import pytest
import yaml

from hippoage.commands.config import compose_settings
from hippoage.shipped import CONFIGS


def test_curves_are_always_written_as_csv(trained, read):
    history = read(trained, "history.tsv").query("stage == 'fold-1'")
    assert (
        pd.read_csv(trained / "logs" / "fold-1.csv").validation_mae.tolist()
        == history.validation_mae.tolist()
    )


@pytest.mark.slow
def test_wandb_works_offline_inside_the_output_and_names_nobody(cli, words, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    result = cli(*words, "logger=wandb", f"output={tmp_path / 'study'}")
    assert result.code == 0 and "W&B failed" not in result.text
    runs = sorted((tmp_path / "study" / "wandb").glob("offline-run-*"))
    logged = b"".join(
        path.read_bytes() for path in (tmp_path / "study" / "wandb").rglob("*") if path.is_file()
    )
    assert len(runs) == 4 and not list((tmp_path / "home").rglob("*wandb*"))
    for expected in (b"study-fold-1", b"validation_mae", b"fold-0.safetensors", b"media/images/training"):
        assert expected in logged
    assert not re.search(rb"(sub|young)-0\d\d", logged)
    assert not [name for name in os.environ if name.startswith("WANDB_") and name.endswith("DIR")]


@pytest.mark.slow
def test_a_tracking_failure_loses_nothing(cli, words, trained, tmp_path, monkeypatch):
    def refuse(**_):
        raise ConnectionError("no network")

    monkeypatch.setattr("wandb.init", refuse)
    result = cli(*words, "logger=wandb", f"output={tmp_path}")
    assert result.code == 0 and result.text.count("W&B failed (no network)") == 1
    assert (tmp_path / "predictions.tsv").read_bytes() == (trained / "predictions.tsv").read_bytes()


class Troubled(BaseHTTPRequestHandler):
    """A W&B server that answers 503, or hangs from the start, or hangs once a run has opened."""

    def do_POST(self):
        server, asked = self.server, self.rfile.read(int(self.headers.get("Content-Length", 0)))
        server.requests += 1
        if server.trouble == "503":
            return self.send_error(503)
        if server.trouble == "hangs":
            return server.over.wait()
        run = {
            "id": "1",
            "name": "run",
            "project": {"id": "1", "name": "hippoage", "entity": {"name": "lab"}},
        }
        data = {"viewer": {"id": "1", "entity": "lab", "username": "lab"}, "upsertBucket": {"bucket": run}}
        if b"upsertBucket" in asked:
            server.trouble = "hangs"
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps({"data": data}).encode())

    def log_message(self, *_):
        pass


@pytest.mark.slow
@pytest.mark.parametrize("trouble", ["503", "hangs", "hangs later"])
def test_a_troubled_service_neither_stops_nor_stalls_a_run(words, trained, trouble, tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), Troubled) as server:
        server.trouble, server.requests, server.over = trouble, 0, threading.Event()
        threading.Thread(target=server.serve_forever, daemon=True).start()
        # As the proxy too, so that no request can leave this machine.
        address = f"http://127.0.0.1:{server.server_port}"
        proxies = ["HTTP_PROXY", "HTTPS_PROXY", "http_proxy", "https_proxy"]
        mock = dict.fromkeys(["WANDB_BASE_URL", *proxies], address) | dict.fromkeys(
            ["NO_PROXY", "no_proxy"], "127.0.0.1"
        )
        mock |= {"WANDB_API_KEY": "0" * 40, "WANDB_X_DISABLE_STATS": "true", "HOME": str(tmp_path)}
        keys = [*words, "logger=wandb", "logger.mode=online", f"output={tmp_path / 'run'}"]
        try:
            done = subprocess.run(
                [sys.executable, "-m", "hippoage", *keys],
                env=os.environ | mock,
                capture_output=True,
                text=True,
                timeout=600,
            )
        finally:
            server.over.set()
            server.shutdown()
    predictions = tmp_path / "run" / "predictions.tsv"
    assert done.returncode == 0 and predictions.read_bytes() == (trained / predictions.name).read_bytes()
    assert (
        server.requests
        and len(re.findall("W&B (?:failed|did not)", done.stderr)) == 1
        and "Traceback" not in done.stderr
    )
    assert time.time() - predictions.stat().st_mtime < 90


@pytest.mark.slow
def test_the_wandb_sweep_config_runs_as_an_agent_would_run_it(cli, ageing, quick, tmp_path, monkeypatch):
    config = yaml.safe_load(Path(CONFIGS, "wandb_sweep.yaml").read_text())
    drawn = [
        f"{key}={span.get('min') or span.get('values', [0.1])[0]}"
        for key, span in config["parameters"].items()
    ]
    words = [
        *config["command"][1:-1],
        *quick,
        *drawn,
        f"data.table={ageing}",
        "logger.mode=offline",
        f"output={tmp_path}",
    ]
    assert compose_settings("train", words[1:]).optimizer.lr == 1e-4
    monkeypatch.setenv("WANDB_SWEEP_ID", "sweep")
    monkeypatch.setenv("WANDB_RUN_ID", "abc123")
    assert "W&B failed" not in cli(*words).text
    (record,) = (tmp_path / "abc123" / "wandb").glob("offline-run-*/*.wandb")
    assert b"fold-1/" + config["metric"]["name"].encode() in record.read_bytes()
